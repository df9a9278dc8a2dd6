/* The forwarding procedure of RFC 8279 section 6.5, shared by the XDP and the tc path.
 *
 * A BIFT covers one set and one ECMP bucket. It is rows of one BitString each: ROW_ROUTED,
 * ROW_UNROUTED, an F-BM per neighbour from ROW_FBM on, and from ROW_INDEX on one octet per bit
 * that names the bit's neighbour, within each word in the order of layout.py's BIT_CODES.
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

/* Steps 2 to 6: takes a bit that is left in one word, and notes that its neighbour gets a copy.
 * Returns that neighbour's F-BM, with which step 7 clears all the bits that the copy takes care of. */
static __always_inline const u64 *plan_copy(const struct context *c, const u64 *bift, const u32 words, u64 word,
					    u64 rest)
{
	const u8 *index = (const u8 *)(bift + ROW_INDEX * words + 8 * word);
	u64 neighbor = index[(rest & -rest) * DE_BRUIJN >> 58] % MAX_NEIGHBORS;

	c->packet->neighbors |= 1ull << neighbor;
	c->packet->last_neighbor = neighbor;
	return bift + (ROW_FBM + neighbor) * words;
}

/* The quicker way: each word by itself. The verifier follows 64 rounds for every word. */
static __always_inline void plan_short(const struct context *c, const volatile u64 *bits, const u64 *bift,
				       const u32 words)
{
	for (u64 i = 0; i < words; i++) {
		u64 rest = bits[i];

		if (!rest)
			continue;
		if (rest & bift[ROW_UNROUTED * words + i])
			c->packet->unrouted = true;
		rest &= bift[ROW_ROUTED * words + i];
		rolled for (u64 round = 0; round < MAX_NEIGHBORS && rest; round++)
			rest &= ~plan_copy(c, bift, words, i, rest)[i];
	}
}

/* All words at once, in 64 rounds at most and without a branch for each word. */
static __always_inline void plan_long(const struct context *c, const volatile u64 *bits, const u64 *bift,
				      const u32 words)
{
	volatile u64 *rest = c->cpu->rest;
	u64 pending = 0; /* one bit for each word of `rest` that is not zero */
	u64 unrouted = 0;

	for (u32 i = 0; i < words; i++) {
		u64 word = bits[i];

		unrouted |= word & bift[ROW_UNROUTED * words + i];
		word &= bift[ROW_ROUTED * words + i];
		rest[i] = word;
		pending |= is_nonzero(word) << i;
	}
	c->packet->unrouted = is_nonzero(unrouted);

	rolled for (u32 round = 0; round < MAX_NEIGHBORS && pending; round++) {
		u64 word = lowest_bit(pending) % words;
		const u64 *fbm = plan_copy(c, bift, words, word, rest[word]);

		pending = 0;
		for (u32 i = 0; i < words; i++) {
			u64 left = rest[i] & ~fbm[i];

			rest[i] = left;
			pending |= is_nonzero(left) << i;
		}
	}
}

/* Finds the neighbours that get a copy. */
static __always_inline bool plan_words(const struct context *c, const u64 *bits, const u64 *bift, const u32 words)
{
	if (!bits || !bift)
		return false;
	if (words <= 4)
		plan_short(c, bits, bift, words);
	else
		plan_long(c, bits, bift, words);
	return true;
}

/* Picks the BIFT and plans the copies, for the BitString in `frame` or else the one at `bits`. */
static __always_inline bool plan(const struct context *c, const struct frame *frame, const u64 *bits)
{
	volatile struct packet *packet = c->packet;
	const struct set *set = &c->bank->sets[below(packet->sub_domain * 256 + packet->si, MAX_SUB_DOMAINS * 256)];
	u32 index = set->first_bift;

	if (set->bifts > 1)
		index += ecmp_bucket(packet->entropy, c->bank->salt) % set->bifts;
	packet->bift = index;

#define X(length, map)                  \
	if (words_of(packet) == length) \
		return plan_words(c, frame ? span(frame, BITSTRING_AT, 8 * length) : bits, lookup(map, &index), length);
	FOR_EACH_BSL(X)
#undef X
	return false;
}

static __always_inline void mask_words(u64 *to, const u64 *from, const u64 *bift, u64 neighbor, const u32 words)
{
	const u64 *fbm = bift + (ROW_FBM + neighbor % MAX_NEIGHBORS) * words;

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
