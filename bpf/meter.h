/* Counting measured flows by the colour that their BFIR gave them (RFC 9341).
 *
 * The meters are an open hash table in an array, so a packet that is not measured costs two loads, or one
 * while nothing is.
 * A tally is one colour of one meter, in this CPU's memory. Its number is 0 for a packet that has none.
 */
#pragma once

#include "group.h"

#define S_BIT_SHIFT 7

static __always_inline bool is_metered_channel(const struct meter *meter, const struct bier *bier,
					       const struct frame *frame, u32 payload_at)
{
	if (proto_of(bier) == PROTO_IPV4) {
		u32 *ip = span(frame, payload_at, IPV4_HLEN);

		return ip && ip[4] == meter->group[3] && (!meter->has_source || ip[3] == meter->source[3]);
	}

	u32 *ip = span(frame, payload_at, IPV6_HLEN);

	return ip && is_same_address(ip + 6, meter->group) && (!meter->has_source || is_same_address(ip + 2, meter->source));
}

/* bierctl/kernel/meters.py computes the same key and slot. */
static __always_inline u32 find_tally(const struct context *c, const struct bier *bier, u32 sub_domain, u32 si,
				      const struct frame *frame, u32 payload_at)
{
	if (!*(volatile u64 *)only_value(MAP_METERING))
		return 0;

	u64 key = be64(*(const u64 *)&bier->entropy) & ((u64)MAX_ENTROPY << 32 | 0x3fffff); /* and Proto and BFIR-id */

	key |= (u64)si << 24 | (u64)c->bank->sub_domain_ids[sub_domain % MAX_SUB_DOMAINS] << 56;

	u32 slot = key * DE_BRUIJN >> (64 - METER_SLOT_BITS);
	const struct meter *meter = lookup(MAP_METERS, &slot);

	rolled for (u64 probe = 0; probe < METER_PROBES && meter && meter->key; probe++) {
		if (meter->key == key && is_metered_channel(meter, bier, frame, payload_at))
			return meter->tally + (bier->oam_dscp >> S_BIT_SHIFT);
		slot++;
		meter = lookup(MAP_METERS, &slot);
	}
	return 0;
}

static __always_inline struct tally *tally_of(u32 number)
{
	if (!number)
		return NULL;

	u32 key = number;

	return lookup(MAP_TALLIES, &key);
}

static __always_inline void tally_received(const struct context *c, u32 number)
{
	struct tally *tally = tally_of(number);

	if (tally)
		tally->received[c->port->slot % PORT_SLOTS]++;
}

static __always_inline void count_copy(const struct context *c, u32 number, u64 neighbor)
{
	struct tally *tally = tally_of(number);

	c->cpu->counters.copies[below(neighbor, ROOM)]++;
	if (tally)
		tally->sent[below(neighbor, ROOM)]++;
}

static __always_inline void count_delivered(const struct context *c, u32 number)
{
	struct tally *tally = tally_of(number);

	c->cpu->counters.delivered++;
	if (tally)
		tally->delivered++;
}

static __always_inline void count_lost(const struct context *c, u32 number, u64 reason)
{
	struct tally *tally = tally_of(number);

	count_drop(c, reason);
	opaque(reason);
	if (tally && reason < DROP_COUNT)
		tally->drops[reason]++;
}
