/* Ingress: which IP multicast belongs to a flow. */
#pragma once

#include "receive.h"

#define IPPROTO_HOPOPTS 0
#define IPPROTO_IGMP 2

/* False for anything but routable multicast. Membership reports go to the group too, and stay on their link. */
static __always_inline bool read_flow_key(const struct frame *frame, union channel *key)
{
	u32 type = ethertype_of(frame);

	if (type == ETH_P_IP) {
		u8 *ip = span(frame, ETH_HLEN, IPV4_HLEN);

		return ip && ip[0] >> 4 == 4 && ip[9] != IPPROTO_IGMP && !read_ipv4_channel(ip, key);
	}

	u8 *ip = span(frame, ETH_HLEN, IPV6_HLEN);

	if (type != ETH_P_IPV6 || !ip || ip[0] >> 4 != 6)
		return false;
	return !read_ipv6_channel(ip, key) && !(ip[6] == IPPROTO_HOPOPTS && ip[7] == 1);
}

static __always_inline const struct flow *find_part(u32 id, u32 part)
{
	struct part_key key = { id, part };

	return lookup(MAP_PARTS, &key);
}

/* The flow's first set, if it has any and is ours to impose from this port. */
static __always_inline const struct flow *find_flow(const struct context *c, union channel *key)
{
	key->key.generation = c->bank->flow_generation;

	u32 id = look_up_either(map_pointer(MAP_FLOWS), key, *(volatile u32 *)only_value(MAP_HAS_SOURCES));
	const struct flow *flow = id ? find_part(id, 0) : NULL;
	u64 standby = *(volatile u64 *)only_value(MAP_STANDBY);

	return flow && flow->learned && standby >> c->port->delivery_bit % 64 & 1 ? NULL : flow;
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
	return udp[3] == fold(sum + udp[2]);
}

static __always_inline bool has_socket(const struct frame *frame, const u32 *addresses_and_ports, const u32 size)
{
	struct bpf_sock_tuple tuple;

	for (u32 i = 0; i < size / 4; i++)
		((u32 *)&tuple)[i] = addresses_and_ports[i];

	struct bpf_sock *socket = bpf_sk_lookup_udp(frame->ctx, &tuple, size, BPF_F_CURRENT_NETNS, 0);

	if (!socket)
		return false;
	bpf_sk_release(socket);
	return true;
}

/* Might a program on this router listen for the packet? XDP cannot both forward it and pass it on, and tc can.
 * No helper knows who has joined a group, but every listener has a socket on the packet's UDP port.
 * Looking for one is slow, so finding none holds for the rest of the kernel's tick. */
static __always_inline bool may_have_listener(const struct context *c, const struct frame *frame, const struct flow *flow)
{
	bool ipv4 = ethertype_of(frame) == ETH_P_IP;
	u32 *ip = (u32 *)(frame->data + ETH_HLEN), ports;

	if (ipv4) {
		if (!has_octets(frame, ETH_HLEN + IPV4_HLEN + UDP_HLEN) || ((u8 *)ip)[9] != IPPROTO_UDP ||
		    ((__be16 *)ip)[3] & be16(IP_MF | IP_OFFSET))
			return true;
		ports = ip[IPV4_HLEN / 4];
	} else {
		if (!has_octets(frame, ETH_HLEN + IPV6_HLEN + UDP_HLEN))
			return true;
		ports = ip[IPV6_HLEN / 4];
	}

	u64 *unheard = &c->cpu->unheard[below(flow->packets, UNHEARD_SLOTS)];
	u64 now = (u64)flow->id << 48 ^ (u64)ports << 16 ^ bpf_jiffies64();

	if (*unheard == now)
		return false;
	if (ipv4 ? has_socket(frame, ip + 3, 12) : has_socket(frame, ip + 2, 36))
		return true;
	*unheard = now;
	return false;
}

static __always_inline bool ip_ttl_expires(const struct frame *frame, const struct flow *flow)
{
	u8 *ip = span(frame, ETH_HLEN, IPV4_HLEN);

	return flow->decrements && ip && (ip[0] >> 4 == 4 ? ip[8] : ip[7]) <= 1;
}

static __always_inline void decrement_ip_ttl(const struct frame *frame, u32 offset)
{
	u8 *ip = span(frame, offset, IPV4_HLEN);

	if (ip && ip[0] >> 4 == 4) {
		ip[8]--;
		*(u16 *)(ip + 10) = ~fold((u16) ~*(u16 *)(ip + 10) + (u16)~be16(0x0100)); /* RFC 1624 */
	} else if (ip) {
		ip[7]--;
	}
}

static __always_inline bool plan_set(const struct context *c, const struct frame *frame, const struct flow *set, u64 part)
{
	volatile struct packet *packet = c->packet;
	const struct bier *bier = (const struct bier *)set->header;

	packet->si = set->si;
	if (!plan(c, NULL, (const u64 *)(bier + 1)))
		return false;

	u32 tally = find_tally(c, bier, set->sub_domain, set->si, frame, ETH_HLEN);

	c->cpu->part_unrouted[below(part, MAX_NATIVE_SETS)] = packet->unrouted;
	c->cpu->part_tallies[below(part, MAX_NATIVE_SETS)] = tally;
	packet->tally |= tally; /* of several sets, it only says whether any is measured */
	return true;
}

SUBPROGRAM(plan_part, u64 bank, u64 id, u64 part)
{
	struct context c;
	struct frame frame = xdp_frame(ctx);
	const struct flow *set = find_part(id, part);

	return set && resume(&c, ctx, bank) && plan_set(&c, &frame, set, part);
}

/* Plans the copies of all the flow's sets, in XDP. */
static __always_inline bool plan_flow(const struct context *c, const struct frame *frame, const struct flow *flow)
{
	volatile struct packet *packet = c->packet;
	const struct bier *bier = (const struct bier *)flow->header;

	clear_packet(c);
	packet->sub_domain = flow->sub_domain;
	packet->words = flow->words;
	packet->ttl = be32(bier->label);
	packet->entropy = be32(bier->entropy) & MAX_ENTROPY;
	packet->origin = true;
	if (!plan_set(c, frame, flow, 0))
		return false;
	rolled for (u64 part = 1; part < NATIVE_SETS && part < *(const volatile u16 *)&flow->parts; part++)
		if (!plan_part(c->ctx, c->bank->index, flow->id, part))
			return false;
	return true;
}

static __always_inline void count_imposed(const struct context *c, const struct flow *flow)
{
	u32 block = flow->packets / COUNTERS_PER_BLOCK;
	u64 *packets = lookup(MAP_FLOW_PACKETS, &block);

	c->cpu->counters.imposed++;
	if (packets)
		packets[flow->packets % COUNTERS_PER_BLOCK]++;
}

/* The side effects of plan_flow(). */
static __always_inline void commit_flow(const struct context *c, const struct flow *flow)
{
	count_imposed(c, flow);
	rolled for (u32 part = 0; part < NATIVE_SETS && part < *(const volatile u16 *)&flow->parts; part++) {
		tally_received(c, c->cpu->part_tallies[part]);
		if (c->cpu->part_unrouted[part])
			count_lost(c, c->cpu->part_tallies[part], DROP_NO_ROUTE);
	}
}
