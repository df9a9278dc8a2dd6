/* A shortcut for most of what a router sees: a sound packet, all of whose bits lead to neighbours.
 * There is nothing to decide about it but its copies, so it needs no `struct packet`. Whatever
 * the shortcut turns down it leaves untouched, for receive() to judge.
 */
#pragma once

#include "native.h"

static __always_inline bool plan_routed(const volatile u64 *bits, const u64 *bift, const u32 words,
					struct copies *copies)
{
	u64 rest[SHORT_WORDS], others = 0;

	if (!bits || !bift)
		return false;
	for (u32 i = 0; i < words; i++)
		rest[i] = bits[i];
	if (!has_any(rest, words))
		return false;
	if (!plan_next(copies, 0, rest, bift, words))
		return true;

	/* Our own bit and those without a route are in no F-BM, so they are still there. */
	for (u32 i = 0; i < words; i++)
		others |= rest[i] & ~bift[ROW_ROUTED * words + i];
	if (others)
		return false;
	plan_short(copies, 1, rest, bift, words);
	return true;
}

static __always_inline bool plan_transit(const struct context *c, const struct frame *frame, struct route *route,
					 struct copies *copies)
{
	struct bier *bier = (struct bier *)(frame->data + ETH_HLEN);
	bool mpls = ethertype_of(frame) == ETHERTYPE_MPLS;
	struct place *place = &route->place;

	if (!has_octets(frame, BITSTRING_AT) || c->port->role != ROLE_CORE)
		return false;

	u32 label = be32(bier->label), second = be32(bier->entropy), ttl = (u8)label;

	if (ttl < 2 || !find_set(place, mpls, label >> 12) || check_header(mpls, label, second, words_of(place)))
		return false;

	u32 index = pick_bift(c, place->sub_domain, place->si, second & MAX_ENTROPY);

	route->bift = index;
	route->ttl = ttl - 1;
	route->tally = find_tally(c, bier, place->sub_domain, place->si, frame, ETH_HLEN + header_size(place));
#define X(length, map)                                          \
	if (length <= SHORT_WORDS && words_of(place) == length) \
		return plan_routed(span(frame, BITSTRING_AT, 8 * length), lookup(map, &index), length, copies);
	FOR_EACH_BSL(X)
#undef X
	return false;
}

/* Returns XDP_ABORTED for a packet that it turns down. */
static __always_inline int transit(const struct context *c, const struct frame *frame)
{
	struct route route = {};
	struct copies copies = { c->bank };
	void *devmap = NULL;

	if (!plan_transit(c, frame, &route, &copies))
		return XDP_ABORTED;
	if (!is_native(c, copies.ways, frame->length - ETH_HLEN))
		return XDP_PASS;
	if (copies.count > 1 && !(devmap = find_ports(c, copies.neighbors, 0)))
		return XDP_PASS;
	count_received(c);
	tally_received(c, route.tally);
	return devmap ? broadcast(c, frame, devmap, &route, 0, 0) : redirect(c, frame, &route, copies.last);
}
