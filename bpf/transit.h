/* A shortcut for most of what a router sees: a sound packet, all of whose bits lead to neighbours.
 * There is nothing to decide about it but its copies, so it needs no `struct packet`. Whatever
 * the shortcut turns down it leaves untouched, for receive() to judge.
 */
#pragma once

#include "native.h"

#define MAC_MASK 0xffffffffffff

static __always_inline bool is_sendable(const struct context *c, const struct frame *frame, u64 ways)
{
	return !(ways & WAY_SLOW) && frame->end - frame->data <= (s64)c->bank->native_mtu + ETH_HLEN;
}

static __always_inline void accept(const struct context *c, const struct frame *frame, struct route *route, const u32 words)
{
	const struct bier *bier = (struct bier *)(frame->data + ETH_HLEN);

	route->ttl = ((u8 *)&bier->label)[3] - 1;
	route->tally = find_tally(c, bier, route->place.sub_domain, route->place.si, frame, BITSTRING_AT + 8 * words);
	count_received(c);
	tally_received(c, route->tally);
}

static __always_inline int transit_words(const struct context *c, const struct frame *frame, struct route *route,
					 const u64 *bift, const u32 words)
{
	const u64 *bits = (u64 *)(frame->data + BITSTRING_AT);

	if (unlikely(!bift || !has_octets(frame, BITSTRING_AT + 8 * words) || !has_any(bits, words)))
		return XDP_ABORTED;

	u64 slot = next_neighbor(bits, bift, words), rest[SHORT_WORDS], others = 0;
	struct copies copies = { c->bank };

	add_copy(&copies, slot);
	for (u32 i = 0; i < words; i++)
		rest[i] = bits[i] & ~fbm_of(bift, slot, words)[i];
	if (!has_any(rest, words)) {
		if (unlikely(!is_sendable(c, frame, copies.ways)))
			return XDP_PASS;
		accept(c, frame, route, words);
		return redirect(c, frame, route, slot);
	}

	/* Our own bit and those without a route are in no F-BM, so they are still there. */
	for (u32 i = 0; i < words; i++)
		others |= rest[i] & ~bift[ROW_ROUTED * words + i];
	if (others)
		return XDP_ABORTED;
	plan_short(&copies, rest, bift, words);

	void *devmap = is_sendable(c, frame, copies.ways) ? find_ports(c, copies.neighbors, 0) : NULL;

	if (unlikely(!devmap))
		return XDP_PASS;
	accept(c, frame, route, words);
	return broadcast(c, frame, devmap, route, 0, false);
}

/* Returns XDP_ABORTED for a packet that it turns down. */
static __always_inline int transit(struct xdp_md *xdp)
{
	struct frame frame = xdp_frame(xdp);
	struct route route = {};
	struct context c;

	if (!has_octets(&frame, BITSTRING_AT))
		return XDP_ABORTED;

	const struct bier *bier = (struct bier *)(frame.data + ETH_HLEN);
	__be16 type = *(__be16 *)(frame.data + ETHERTYPE_AT);
	bool mpls = type == be16(ETHERTYPE_MPLS);
	u32 label = be32(bier->label), second = be32(bier->entropy);

	if (!(mpls || type == be16(ETHERTYPE_BIER)) || !find_set(&route.place, mpls, label >> 12))
		return XDP_ABORTED;
	if (unlikely(!(label & 0xfe) || !is_sound(mpls, label, second, words_of(&route.place))))
		return XDP_ABORTED;
	if (unlikely(!enter(&c, xdp, xdp->ingress_ifindex) || (*(u64 *)frame.data & MAC_MASK) != c.port->transit_mac))
		return XDP_ABORTED;

	u32 index = route.bift = pick_bift(&c, route.place.sub_domain, route.place.si, second & MAX_ENTROPY);

#define X(length, map)                                                 \
	if (length <= SHORT_WORDS && words_of(&route.place) == length) \
		return transit_words(&c, &frame, &route, lookup(map, &index), length);
	FOR_EACH_BSL(X)
#undef X
	return XDP_ABORTED;
}
