/* The forwarding procedure of RFC 8279 section 6.5, shared by the XDP and the tc path.
 *
 * A BIFT covers one set and one ECMP bucket. It is rows of one BitString each: ROW_ROUTED,
 * ROW_UNROUTED, from ROW_INDEX on one octet per bit that names the bit's neighbour, within each word
 * in the order of layout.py's BIT_CODES, from ROW_PORT on all the bits that leave by each port with
 * several neighbours, and from ROW_FBM on an F-BM per neighbour.
 * `words` is a constant in every function here.
 */
#pragma once

#include "parse.h"

/* bierctl/domain/ecmp.py computes the same. */
static __always_inline u32 ecmp_bucket(u32 entropy, u32 salt)
{
	u32 x = entropy ^ salt;

	x = (x ^ x >> 16) * MIX_A;
	x = (x ^ x >> 13) * MIX_B;
	return (x ^ x >> 16) % BUCKETS;
}

/* The index of the lowest bit set. BPF has no instruction for it, so count the zeros below it. */
static __always_inline u64 lowest_bit(u64 x)
{
	x = ~x & (x - 1);
	opaque(x);
	x -= x >> 1 & 0x5555555555555555;
	x = (x & 0x3333333333333333) + (x >> 2 & 0x3333333333333333);
	return below(((x + (x >> 4)) & 0x0f0f0f0f0f0f0f0f) * 0x0101010101010101 >> 56, 64);
}

/* 1 or 0 without a branch: the verifier would explore both sides for every word of every copy. */
static __always_inline u64 is_nonzero(u64 x)
{
	u64 negated = -x;

	opaque(negated);
	return (x | negated) >> 63;
}

struct copies {
	const struct bank *bank;
	u8 *order;     /* if not NULL, gets the neighbours one by one */
	u64 neighbors; /* as in a port_set */
	u64 ways;
	u64 count; /* starts from a value in map memory, or the verifier would keep a path apart for each count */
	u64 last;
};

/* Steps 2 to 6: the neighbour of the lowest bit in `bits`, which are those left in one word. */
static __always_inline u64 neighbor_of(const u64 *bift, const u32 words, u64 word, u64 bits)
{
	const u8 *index = (const u8 *)(bift + ROW_INDEX * words + 8 * word);

	return below(index[(bits & -bits) * DE_BRUIJN >> 58], ROOM);
}

/* With it, step 7 clears all the bits that a copy takes care of. */
static __always_inline const u64 *fbm_of(const u64 *bift, u64 neighbor, const u32 words)
{
	return bift + (ROW_FBM + neighbor) * words;
}

static __always_inline void add_copy(struct copies *copies, u64 slot)
{
	const struct neighbor *neighbor = &copies->bank->neighbors[slot];

	copies->neighbors += neighbor->weight;
	copies->ways |= neighbor->way;
	copies->last = slot;
	if (copies->order)
		copies->order[below(copies->count, ROOM)] = slot;
	copies->count++;
}

#define SHORT_WORDS 4 /* the longest BitString that is planned in registers */

static __always_inline bool has_any(const u64 *bits, const u32 words)
{
	u64 any = 0;

	for (u32 i = 0; i < words; i++)
		any |= bits[i];
	return any;
}

/* The neighbour of the first bit; some bit must be set. For a long BitString the first word that has any
 * is found without a branch, of which the verifier would explore both sides. */
static __always_inline u64 next_neighbor(const u64 *rest, const u64 *bift, const u32 words)
{
	u64 word = 0, bits = rest[words - 1];

	if (words <= SHORT_WORDS) { /* BFR-ids start in the last word */
		for (word = words - 1; word && !bits; bits = rest[word])
			word--;
		return neighbor_of(bift, words, word, bits);
	}
	bits = rest[0];
	for (u32 i = 1; i < words; i++) {
		u64 if_none_yet = is_nonzero(bits) - 1;

		opaque(if_none_yet);
		word -= if_none_yet;
		bits |= rest[i] & if_none_yet;
		opaque(word);
	}
	return neighbor_of(bift, words, below(word, words), bits);
}

/* Word by word. All bits must be routed. */
static __always_inline void plan_short(struct copies *copies, u64 *rest, const u64 *bift, const u32 words)
{
	_Pragma("unroll") for (u32 left = words; left; left--) {
		rolled for (u64 round = 0; rest[left - 1] && round < 64; round++) {
			u64 slot = neighbor_of(bift, words, left - 1, rest[left - 1]);

			add_copy(copies, slot);
			for (u32 i = 0; i < left; i++)
				rest[i] &= ~fbm_of(bift, slot, words)[i];
		}
	}
}

static __always_inline struct copies planned(const struct context *c, const bool list)
{
	return (struct copies){ c->bank, list ? c->cpu->order : NULL, .count = c->packet->copies };
}

static __always_inline void keep_plan(const struct context *c, const struct copies *copies)
{
	c->packet->neighbors += copies->neighbors;
	c->packet->ways |= copies->ways;
	c->packet->copies = copies->count;
	c->packet->last_neighbor = copies->last;
}

/* A branch for each word would exhaust the verifier, so `pending` says which are not zero. */
static __always_inline void plan_long(const struct context *c, const u64 *bift, const u32 words)
{
	volatile u64 *rest = c->cpu->rest;
	struct copies copies = planned(c, true);

	if (!bift)
		return;

	u64 word = lowest_bit(c->packet->pending) % words, slot = neighbor_of(bift, words, word, rest[word]), pending = 0;

	add_copy(&copies, slot);
	keep_plan(c, &copies);
	for (u32 i = 0; i < words; i++) {
		u64 left = rest[i] & ~fbm_of(bift, slot, words)[i];

		rest[i] = left;
		pending |= is_nonzero(left) << i;
	}
	c->packet->pending = pending;
}

/* Plans one copy of a long BitString. */
SUBPROGRAM(plan_round, u64 bank)
{
	struct context c;

	if (!resume(&c, ctx, bank))
		return 0;

	u32 index = c.packet->bift;

#define X(length, map)                                          \
	if (length > SHORT_WORDS && words_of(c.packet) == length) \
		plan_long(&c, lookup(map, &index), length);
	FOR_EACH_BSL(X)
#undef X
	return 0;
}

/* Adds the neighbours that get a copy to c->packet. For tc, it lists them in c->cpu->order. */
static __always_inline bool plan_words(const struct context *c, const volatile u64 *bits, const u64 *bift,
				       const u32 words, const bool list)
{
	u64 rest[SHORT_WORDS], unrouted = 0, pending = 0;

	if (!bits || !bift)
		return false;
	for (u32 i = 0; i < words; i++) {
		u64 word = bits[i];

		unrouted |= word & bift[ROW_UNROUTED * words + i];
		word &= bift[ROW_ROUTED * words + i];
		if (words <= SHORT_WORDS) {
			rest[i] = word;
		} else {
			((volatile u64 *)c->cpu->rest)[i] = word;
			pending |= is_nonzero(word) << i;
		}
	}
	c->packet->unrouted = is_nonzero(unrouted);
	if (words <= SHORT_WORDS) {
		struct copies copies = planned(c, list);

		plan_short(&copies, rest, bift, words);
		keep_plan(c, &copies);
	} else {
		c->packet->pending = pending;
	}
	return true;
}

static __always_inline u32 pick_bift(const struct context *c, u64 sub_domain, u64 si, u32 entropy)
{
	const struct set *set = &c->bank->sets[below(sub_domain * 256 + si, MAX_SUB_DOMAINS * 256)];

	return set->first_bift + (unlikely(set->bifts > 1) ? ecmp_bucket(entropy, c->bank->salt) % set->bifts : 0);
}

/* Plans the copies, for the BitString in `frame` or else the one at `bits`. */
static __always_inline bool plan(const struct context *c, const struct frame *frame, const u64 *bits)
{
	volatile struct packet *packet = c->packet;
	u32 index = pick_bift(c, packet->sub_domain, packet->si, packet->entropy);

	packet->bift = index;

#define X(length, map)                                                                                           \
	if (words_of(packet) == length &&                                                                        \
	    !plan_words(c, frame ? span(frame, BITSTRING_AT, 8 * length) : bits, lookup(map, &index), length, \
			frame && !frame->xdp))                                                                   \
		return false;
	FOR_EACH_BSL(X)
#undef X
	rolled for (u64 round = 0; LONGEST_WORDS > SHORT_WORDS && round < ROOM && packet->pending; round++)
		plan_round(c->ctx, c->bank->index, 0, 0);
	return true;
}

static __always_inline void mask_words(u64 *to, const u64 *from, const u64 *bift, u64 neighbor, const u32 words)
{
	const u64 *fbm = fbm_of(bift, below(neighbor, ROOM), words);

	for (u32 i = 0; i < words; i++)
		((volatile u64 *)to)[i] = ((const volatile u64 *)from)[i] & fbm[i];
}

/* Word 0 of a neighbour's copy: its label, with TC and S as they came. */
static __always_inline __be32 relabel(__be32 word, const struct neighbor *neighbor, u32 sub_domain, u32 si, u32 ttl)
{
	return be32((neighbor->label_bases[sub_domain % MAX_SUB_DOMAINS] + si) << 12 | (be32(word) & 0xf00) | ttl);
}

/* The BFIR does not decrement. */
static __always_inline u8 outgoing_ttl(const volatile struct packet *packet)
{
	return packet->ttl - 1 + packet->origin;
}
