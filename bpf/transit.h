/* A shortcut for most of what a router sees: a sound packet, all of whose bits lead to neighbours.
 * There is nothing to decide about it but its copies, so it needs no `struct packet`. Whatever
 * the shortcut turns down it leaves untouched, for receive() to judge.
 */
#pragma once

#include "native.h"
#include "tc.h"

#define MAC_MASK 0xffffffffffff
#define TRANSIT_READS (BITSTRING_AT + 8 * SHORT_WORDS + IPV6_HLEN)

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

/* The neighbour of the first copy, or -1. The bits that it does not take are left in `rest`. */
static __always_inline s64 first_copy(const struct frame *frame, const u64 *bift, const u32 words, u64 *rest)
{
	const u64 *bits = (u64 *)(frame->data + BITSTRING_AT);

	if (unlikely(!bift || !has_octets(frame, BITSTRING_AT + 8 * words) || !has_any(bits, words)))
		return -1;

	u64 slot = next_neighbor(bits, bift, words);

	for (u32 i = 0; i < words; i++)
		rest[i] = bits[i] & ~fbm_of(bift, slot, words)[i];
	return slot;
}

/* Our own bit and those without a route are in no F-BM, so they are still there after the first copy. */
static __always_inline bool all_routed(const u64 *rest, const u64 *bift, const u32 words)
{
	u64 others = 0;

	for (u32 i = 0; i < words; i++)
		others |= rest[i] & ~bift[ROW_ROUTED * words + i];
	return !others;
}

static __always_inline int transit_words(const struct context *c, const struct frame *frame, struct route *route,
					 const u64 *bift, const u32 words)
{
	u64 rest[SHORT_WORDS];
	s64 slot = first_copy(frame, bift, words, rest);
	struct copies copies = { c->bank };

	if (slot < 0)
		return XDP_ABORTED;
	add_copy(&copies, slot);
	if (!has_any(rest, words)) {
		if (unlikely(!is_sendable(c, frame, copies.ways)))
			return XDP_PASS;
		accept(c, frame, route, words);
		return redirect(c, frame, route, slot);
	}
	if (!all_routed(rest, bift, words))
		return XDP_ABORTED;
	plan_short(&copies, rest, bift, words);

	void *devmap = is_sendable(c, frame, copies.ways) ? find_ports(c, copies.neighbors, 0) : NULL;

	if (unlikely(!devmap))
		return XDP_PASS;
	accept(c, frame, route, words);
	return broadcast(c, frame, devmap, route, 0, false);
}

/* Is it a sound packet under a label of ours, with a TTL to go on with? */
static __always_inline bool find_route(struct context *c, const struct frame *frame, u32 ifindex, struct route *route)
{
	if (!has_octets(frame, BITSTRING_AT))
		return false;

	const struct bier *bier = (struct bier *)(frame->data + ETH_HLEN);
	__be16 type = *(__be16 *)(frame->data + ETHERTYPE_AT);
	bool mpls = type == be16(ETHERTYPE_MPLS);
	u32 label = be32(bier->label), second = be32(bier->entropy);

	if (!(mpls || type == be16(ETHERTYPE_BIER)) || !find_set(&route->place, mpls, label >> 12))
		return false;
	if (unlikely(!(label & 0xfe) || !is_sound(mpls, label, second, words_of(&route->place)) || !enter(c, frame->ctx, ifindex)))
		return false;
	route->bift = pick_bift(c, route->place.sub_domain, route->place.si, second & MAX_ENTROPY);
	return true;
}

/* Returns XDP_ABORTED for a packet that it turns down. */
static __always_inline int transit(struct xdp_md *xdp)
{
	struct frame frame = xdp_frame(xdp);
	struct route route = {};
	struct context c;

	if (!find_route(&c, &frame, xdp->ingress_ifindex, &route) || unlikely((*(u64 *)frame.data & MAC_MASK) != c.port->transit_mac))
		return XDP_ABORTED;

	u32 index = route.bift;

#define X(length, map)                                                 \
	if (length <= SHORT_WORDS && words_of(&route.place) == length) \
		return transit_words(&c, &frame, &route, lookup(map, &index), length);
	FOR_EACH_BSL(X)
#undef X
	return XDP_ABORTED;
}

/* Leaves in c->packet just what send_copy() reads. */
static __always_inline bool tc_branch(const struct context *c, const struct frame *frame, struct route *route,
				      const u64 *bift, const u32 words, u64 first, u64 *rest)
{
	volatile struct packet *packet = c->packet;

	if (!all_routed(rest, bift, words))
		return false;
	packet->copies = 0;

	struct copies copies = planned(c, true);

	__builtin_memcpy(c->cpu->header, frame->data + ETH_HLEN, LABEL_SIZE);
	for (u32 i = 0; i <= words; i++)
		((u64 *)(c->cpu->header + LABEL_SIZE))[i] = ((u64 *)(frame->data + ETH_HLEN + LABEL_SIZE))[i];
	add_copy(&copies, first);
	plan_short(&copies, rest, bift, words);
	if (copies.ways & WAY_TUNNEL)
		return false;
	packet->copies = copies.count;
	accept(c, frame, route, words);
	c->cpu->counters.by_tc++;
	c->cpu->outer = 0;
	packet->sub_domain = route->place.sub_domain;
	packet->si = route->place.si;
	packet->words = words;
	packet->bift = route->bift;
	packet->ttl = route->ttl + 1;
	packet->tally = route->tally;
	packet->origin = false;
	packet->source_port = 0;
	send_copies_by(frame->ctx, c, WAY_LINK);
	return true;
}

static __always_inline bool tc_transit_words(const struct context *c, const struct frame *frame, struct route *route,
					     const u64 *bift, const u32 words)
{
	struct __sk_buff *skb = frame->ctx;
	u64 rest[SHORT_WORDS];
	s64 slot = first_copy(frame, bift, words, rest);

	if (slot < 0)
		return false;
	if (has_any(rest, words))
		return tc_branch(c, frame, route, bift, words, slot, rest);

	const struct neighbor *neighbor = &c->bank->neighbors[slot];

	if (neighbor->way & WAY_TUNNEL || !neighbor->resolved || skb->len - ETH_HLEN > neighbor->mtu)
		return false;
	accept(c, frame, route, words);
	c->cpu->counters.by_tc++;

	__be32 label = relabel(*(__be32 *)(frame->data + ETH_HLEN), neighbor, route->place.sub_domain, route->place.si, route->ttl);

	if (bpf_skb_store_bytes(skb, ETH_HLEN, &label, sizeof(label), BPF_F_RECOMPUTE_CSUM) || !write_macs(skb, neighbor) ||
	    bpf_clone_redirect(skb, neighbor->ifindex, 0))
		count_lost(c, route->tally, DROP_TRANSMIT_FAILED);
	else
		count_copy(c, route->tally, slot);
	return true;
}

/* Returns whether it took the packet. Tunnels are left to the long way. */
static __always_inline bool tc_transit(struct __sk_buff *skb)
{
	struct frame frame = skb_frame(skb);
	struct route route = {};
	struct context c;

	if (skb->vlan_present || !find_route(&c, &frame, skb->ifindex, &route))
		return false;
	/* A meter reads the payload's addresses. */
	if (c.port->role != ROLE_CORE || !is_addressed_to(&frame, c.port) ||
	    frame.end - frame.data < (frame.length < TRANSIT_READS ? frame.length : TRANSIT_READS))
		return false;

	u32 index = route.bift;

#define X(length, map)                                                 \
	if (length <= SHORT_WORDS && words_of(&route.place) == length) \
		return tc_transit_words(&c, &frame, &route, lookup(map, &index), length);
	FOR_EACH_BSL(X)
#undef X
	return false;
}
