/* Replication in native XDP: turning each clone of a broadcast into a copy, once its port is known.
 *
 * The clones for one port are all alike, and come one after another. So for each CPU and port a
 * cursor keeps the bits that have yet to leave by it, and each clone takes the next neighbour's.
 * Who gets a copy follows from the bits that it carries: a clone that the kernel fails to make
 * leaves the last neighbour without one, and the next packet's number starts the cursor afresh.
 */
#pragma once

#include "native.h"

static __always_inline bool start_set(const struct context *c, struct cursor *cursor, const volatile u64 *bits,
				      const u64 *bift, const u32 words)
{
	if (!bift)
		return false;

	u64 row = between(c->port->row, 0, ROW_FBM + ROOM - 1), any = 0;

	for (u32 i = 0; i < words; i++) {
		u64 word = bits[i] & bift[row * words + i];

		((volatile u64 *)cursor->rest)[i] = word;
		any |= word;
	}
	return any;
}

enum part { PART_NONE, PART_ELSEWHERE, PART_HERE };

/* Moves a port's cursor on to the next set of a flow, and says whether that has bits for the port. */
SUBPROGRAM(start_part, u64 bank, u64 id, u64 port)
{
	struct context c;
	u32 slot = port;
	struct cursor *cursor = lookup(MAP_CURSORS, &slot);
	const struct flow *part = cursor ? find_part(id, cursor->next_part++) : NULL;

	if (!part || !resume(&c, ctx, bank))
		return PART_NONE;

	const struct bier *bier = (const struct bier *)part->header;

	c.port = &c.bank->ports[below(port, PORT_SLOTS)];
	cursor->si = part->si;
	cursor->bift = pick_bift(&c, part->sub_domain, part->si, be32(bier->entropy) & MAX_ENTROPY);
#define X(length, map)                                                                                               \
	if (words_of(part) == length && start_set(&c, cursor, (const u64 *)(bier + 1), lookup(map, &cursor->bift), length)) \
		return PART_HERE;
	FOR_EACH_BSL(X)
#undef X
	return PART_ELSEWHERE;
}

static __always_inline bool next_set(const struct context *c, const struct decision *decision)
{
	u64 found = PART_ELSEWHERE;

	rolled for (u64 i = 0; i < NATIVE_SETS && found == PART_ELSEWHERE; i++)
		found = start_part(c->ctx, c->bank->index, decision->detail, c->port->slot);
	return found == PART_HERE;
}

/* Gives the frame the next neighbour's bits, and returns that neighbour, or -1. */
static __always_inline s64 take_turn(const struct context *c, const struct decision *decision, struct route *route,
				     u64 *bits, void *bifts, const u32 words)
{
	u32 port = c->port->slot;
	struct cursor *cursor = lookup(MAP_CURSORS, &port);
	bool several_sets = NATIVE_SETS > 1 && decision->mark & SEVERAL_SETS;

	if (!cursor)
		return -1;
	if (cursor->number != decision->number) {
		cursor->number = decision->number;
		cursor->next_part = 0;
		cursor->si = route->place.si;
		cursor->bift = route->bift;
		if (several_sets ? !next_set(c, decision) :
				   !start_set(c, cursor, bits, bpf_map_lookup_elem(bifts, &cursor->bift), words))
			return -1;
	} else if (!has_any(cursor->rest, words) && !(several_sets && next_set(c, decision))) {
		return -1;
	}

	const u64 *bift = bpf_map_lookup_elem(bifts, &cursor->bift);

	if (!bift)
		return -1;

	u64 slot = next_neighbor(cursor->rest, bift, words);
	volatile u64 *rest = cursor->rest;

	for (u32 i = 0; i < words; i++) {
		u64 left = rest[i], taken = left & fbm_of(bift, slot, words)[i];

		((volatile u64 *)bits)[i] = taken;
		rest[i] = left ^ taken;
	}
	route->place.si = cursor->si;
	return slot;
}

static __always_inline s64 choose_neighbor(const struct context *c, const struct frame *frame,
					   const struct decision *decision, struct route *route)
{
	if (!c->port->shared && decision->mark & ONE_SET)
		return mask_in_place(frame, route, c->port->neighbor) ? c->port->neighbor : -1;

#define X(length, map)                                                                          \
	if (words_of(&route->place) == length) {                                                \
		u64 *bits = span(frame, BITSTRING_AT, 8 * length);                              \
		return bits ? take_turn(c, decision, route, bits, map_pointer(map), length) : -1; \
	}
	FOR_EACH_BSL(X)
#undef X
	return -1;
}

static __always_inline int finish_clone(const struct context *c, const struct frame *frame,
					const struct decision *decision, const struct bier *bier)
{
	u32 label = be32(bier->label), sub_domain = decision->mark >> SUB_DOMAIN_SHIFT;
	struct route route = { { sub_domain, decision->si, words_in(sub_domain) }, (label & ~MEASURED) >> 12, (u8)label };
	s64 slot = choose_neighbor(c, frame, decision, &route);

	route.number = decision->number;
	if (slot < 0)
		return xdp_drop(c, DROP_STALE_COPY);
	if (label & MEASURED)
		route.tally = find_tally(c, bier, sub_domain, route.place.si, frame, ETH_HLEN + header_size(&route.place));
	return finish_copy(c, frame, &route, below(slot, ROOM), true) ? XDP_PASS : xdp_drop(c, DROP_INTERNAL);
}

static __always_inline int finish_delivery(struct xdp_md *xdp, const struct context *c, const struct decision *decision,
					   u32 proto)
{
	struct place place = { .words = words_in(decision->mark >> SUB_DOMAIN_SHIFT) };

	if (bpf_xdp_adjust_head(xdp, header_size(&place)))
		return xdp_drop(c, DROP_INTERNAL);

	struct frame frame = xdp_frame(xdp);

	if (!has_octets(&frame, ETH_HLEN))
		return xdp_drop(c, DROP_INTERNAL);
	write_delivery_header(frame.data, c->port, proto, decision->detail);
	return XDP_PASS;
}

static __always_inline int finish_any(struct xdp_md *xdp, const struct context *c)
{
	struct frame frame = xdp_frame(xdp);

	if (!has_octets(&frame, BITSTRING_AT))
		return XDP_DROP;

	struct decision decision = *(struct decision *)frame.data;
	const struct bier *bier = (struct bier *)(frame.data + ETH_HLEN);

	if (!(decision.mark & (ONE_SET | SEVERAL_SETS)))
		return xdp_drop(c, DROP_STALE_COPY);
	if (c->port->role == ROLE_CORE)
		return finish_clone(c, &frame, &decision, bier);
	return finish_delivery(xdp, c, &decision, proto_of(bier));
}

/* A shortcut for the commonest clone: one set, not measured, for the only neighbour on a link. */
static __always_inline bool finish_plain(const struct context *c, const struct frame *frame)
{
	const struct decision *decision = (struct decision *)frame->data;
	u32 label = be32(*(__be32 *)(frame->data + ETH_HLEN)), sub_domain = decision->mark >> SUB_DOMAIN_SHIFT;
	struct route route = { { sub_domain, decision->si, words_in(sub_domain) }, label >> 12, (u8)label };
	u64 slot = below(c->port->neighbor, ROOM);

	if (unlikely(!c->port->plain || !(decision->mark & ONE_SET) || label & MEASURED || !mask_in_place(frame, &route, slot)))
		return false;
	return finish_copy(c, frame, &route, slot, false);
}
