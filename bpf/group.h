/* Multicast groups: reading one out of an IP header, and who listens to it here. */
#pragma once

#include "parse.h"

union channel {
	struct flow_key key;
	struct {
		u32 source[4], group[4];
	};
	u64 aligned;
};

static __always_inline enum drop read_ipv4_channel(const u8 *ip, union channel *key)
{
	key->source[3] = *(const u32 *)(ip + 12);
	key->group[3] = *(const u32 *)(ip + 16);
	if (ip[16] >> 4 != 0xe)
		return DROP_NOT_MULTICAST;
	return be32(key->group[3]) >> 8 == 0xe00000 ? DROP_LINK_LOCAL_GROUP : DROP_NONE;
}

static __always_inline enum drop read_ipv6_channel(const u8 *ip, union channel *key)
{
	for (u32 i = 0; i < 4; i++) {
		key->source[i] = ((const u32 *)ip)[2 + i];
		key->group[i] = ((const u32 *)ip)[6 + i];
	}
	if (ip[24] != 0xff)
		return DROP_NOT_MULTICAST;
	return (ip[25] & 0xf) <= 2 ? DROP_LINK_LOCAL_GROUP : DROP_NONE;
}

/* Returns 0 if there is no entry. The kernel gives the memory of an entry that is replaced to the next
 * one at once, even while a program still reads it. So a value is one word, with bits of its key to check. */
static __always_inline u64 look_up_channel(void *map, const union channel *key)
{
	const u32 mask = (1 << CHECK_BITS) - 1;

	for (u32 attempt = 0; attempt < 2; attempt++) {
		volatile u64 *entry = bpf_map_lookup_elem(map, (void *)key);

		if (!entry)
			break;

		u64 value = *entry;

		if (!((value ^ be32(key->group[3] ^ key->source[3])) & mask))
			return value >> CHECK_BITS;
	}
	return 0;
}

/* (S,G) first, then (*,G). */
static __always_inline u64 look_up_either(void *map, union channel *key, bool has_sources)
{
	u64 value = has_sources ? look_up_channel(map, key) : 0;

	if (value)
		return value;
	for (u32 i = 0; i < 4; i++)
		key->source[i] = 0;
	return look_up_channel(map, key);
}

static __always_inline bool is_same_address(const u32 *one, const u32 *other)
{
	u32 difference = 0;

	for (u32 i = 0; i < 4; i++)
		difference |= one[i] ^ other[i];
	return !difference;
}

/* Is it one of those that routers send their reports and queries to? */
static __always_inline bool is_control_group(const struct context *c, const union channel *key)
{
	for (u32 i = 0; i < CONTROL_GROUPS && c->bank->range_count; i++)
		if (is_same_address(c->bank->control_groups[i].address, key->group))
			return true;
	return false;
}

static __always_inline bool follows_joins(const struct context *c, const union channel *key)
{
	rolled for (u32 n = 0; n < MAX_GROUP_RANGES && n < *(const volatile u8 *)&c->bank->range_count; n++) {
		const struct group_range *range = &c->bank->ranges[n];
		u32 difference = 0;

		for (u32 i = 0; i < 4; i++)
			difference |= (key->group[i] & range->mask[i]) ^ range->prefix[i];
		if (!difference)
			return true;
	}
	return false;
}

/* The ports that get a decapsulated packet, by their delivery bits. */
static __always_inline u64 listeners_of(const struct context *c, union channel *key)
{
	if (!c->bank->range_count)
		return -1;

	u64 ports = look_up_either(map_pointer(MAP_LISTENERS), key, true);

	if (ports)
		return ports;
	key->key.generation = c->bank->flow_generation;
	key->key.part = FLOODED_PART;
	return look_up_channel(map_pointer(MAP_FLOWS), key) || !follows_joins(c, key) ? -1 : 0;
}
