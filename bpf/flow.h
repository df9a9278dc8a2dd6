/* Ingress: which IP multicast belongs to a flow. */
#pragma once

#include "receive.h"

#define IPPROTO_HOPOPTS 0
#define IPPROTO_IGMP 2
#define IPPROTO_UDP 17

/* False for anything but routable multicast. Membership reports go to the group too, and stay on their link. */
static __always_inline bool read_flow_key(const struct frame *frame, struct flow_key *key)
{
	u32 type = ethertype_of(frame);

	if (type == ETH_P_IP) {
		u8 *ip = span(frame, ETH_HLEN, IPV4_HLEN);

		if (!ip || ip[0] >> 4 != 4 || ip[16] >> 4 != 0xe || ip[9] == IPPROTO_IGMP)
			return false;
		__builtin_memcpy(key->source + 12, ip + 12, 4);
		__builtin_memcpy(key->group + 12, ip + 16, 4);
		return be32(*(__be32 *)(ip + 16)) >> 8 != 0xe00000;
	}

	u8 *ip = span(frame, ETH_HLEN, IPV6_HLEN);

	if (type != ETH_P_IPV6 || !ip || ip[0] >> 4 != 6 || ip[24] != 0xff || (ip[25] & 0xf) <= 2)
		return false;
	__builtin_memcpy(key->source, ip + 8, 16);
	__builtin_memcpy(key->group, ip + 24, 16);
	return !(ip[6] == IPPROTO_HOPOPTS && ip[7] == 1);
}

/* (S,G) first, then (*,G). Leaves in `key` the one that matched. */
static __always_inline struct flow *find_flow(const struct context *c, struct flow_key *key)
{
	key->generation = c->bank->flow_generation;

	struct flow *flow = lookup(MAP_FLOWS, key);

	if (flow)
		return flow;
	__builtin_memset(key->source, 0, sizeof(key->source));
	return lookup(MAP_FLOWS, key);
}

/* Did a router of this domain put the frame on the edge link? Imposing it again would loop. */
static __always_inline bool was_decapsulated(const struct context *c, const struct frame *frame)
{
	u8 *source = span(frame, 6, 6);

	if (!source)
		return false;

	u64 mac = mac_at(source);

	rolled for (u32 i = 0; i < MAX_ROUTER_MACS && c->bank->router_macs[i]; i++)
		if (c->bank->router_macs[i] == mac)
			return true;
	return false;
}

/* A sender behind a veth or tap leaves its UDP checksum to the hardware: the field then holds
 * the sum of the pseudo-header. XDP would forward it that way, so such a packet goes to tc.
 * A finished checksum that happens to look like this only takes the longer way. */
static __always_inline bool checksum_is_unfinished(const struct frame *frame)
{
	u32 sum = be16(IPPROTO_UDP);
	u16 *ip, *udp;

	if (ethertype_of(frame) == ETH_P_IP) {
		ip = span(frame, ETH_HLEN, IPV4_HLEN + UDP_HLEN);
		if (!ip || ((u8 *)ip)[9] != IPPROTO_UDP)
			return false;
		if (((u8 *)ip)[0] != 0x45)
			return true; /* options hide the UDP header */
		for (u32 i = 6; i < 10; i++)
			sum += ip[i];
		udp = ip + IPV4_HLEN / 2;
	} else {
		ip = span(frame, ETH_HLEN, IPV6_HLEN + UDP_HLEN);
		if (!ip || ((u8 *)ip)[6] != IPPROTO_UDP)
			return true; /* and so may extension headers */
		for (u32 i = 4; i < 20; i++)
			sum += ip[i];
		udp = ip + IPV6_HLEN / 2;
	}
	sum += udp[2];
	sum = (sum & 0xffff) + (sum >> 16);
	return udp[3] == (u16)(sum + (sum >> 16));
}

static __always_inline bool plan_flow(const struct context *c, const struct flow *flow)
{
	const struct bier *bier = (const struct bier *)flow->header;

	c->cpu->packet = (struct packet){
		.sub_domain = flow->sub_domain,
		.si = flow->si,
		.words = flow->words,
		.ttl = be32(bier->label),
		.entropy = be32(bier->entropy) & MAX_ENTROPY,
		.origin = true,
	};
	return plan(c, NULL, (const u64 *)(bier + 1));
}

static __always_inline void count_imposed(const struct context *c, struct flow *flow)
{
	c->cpu->counters.imposed++;
	__sync_fetch_and_add(&flow->packets, 1);
}
