/* MPLS-in-UDP (RFC 7510), in the IP version of our BFR-prefix. Without tunnels, TUNNEL_VERSION is 0
 * and none of this is left in the program. */
#pragma once

#include "bift.h"

#define OUTER_ETHERTYPE (TUNNEL_VERSION == 4 ? ETH_P_IP : ETH_P_IPV6)
#define OUTER_IP (TUNNEL_VERSION == 4 ? IPV4_HLEN : IPV6_HLEN)
#define ADDRESS_WORDS (TUNNEL_VERSION == 4 ? 1 : 4)
#define SOURCE_WORD (TUNNEL_VERSION == 4 ? 3 : 2)
#define IPPROTO_FRAGMENT 44
#define FRAGMENT_HLEN 8
#define FIRST_DYNAMIC_PORT 49152

/* Where in the frame the UDP header is, or 0 if there is none. Of IPv6, four octets past the header are read. */
static __always_inline u32 udp_offset(const u8 *ip)
{
	if (ip[0] >> 4 != TUNNEL_VERSION)
		return 0;
	if (TUNNEL_VERSION == 4)
		return ip[9] != IPPROTO_UDP || *(const __be16 *)(ip + 6) & be16(IP_OFFSET) ? 0 : ETH_HLEN + 4 * (ip[0] & 0xf);
	if (ip[6] == IPPROTO_UDP)
		return ETH_HLEN + IPV6_HLEN;

	const u8 *fragment = ip + IPV6_HLEN;

	if (ip[6] != IPPROTO_FRAGMENT || fragment[0] != IPPROTO_UDP || be16(*(const __be16 *)(fragment + 2)) >> 3)
		return 0;
	return ETH_HLEN + IPV6_HLEN + FRAGMENT_HLEN;
}

/* Is it a datagram to the tunnels' port that bears a label of ours? */
static __always_inline bool is_tunnel(const struct frame *frame)
{
	if (!TUNNEL_VERSION || ethertype_of(frame) != OUTER_ETHERTYPE)
		return false;

	u8 *ip = span(frame, ETH_HLEN, OUTER_IP + 4);
	u32 at = ip ? udp_offset(ip) : 0;
	__be16 *udp = at ? span(frame, at, UDP_HLEN + LABEL_SIZE) : NULL;

	return udp && udp[1] == be16(TUNNEL_PORT) && is_our_bift_id(true, be32(*(__be32 *)(udp + 4)) >> 12);
}

static __always_inline u32 peer_of(const u32 *address)
{
	u32 key[ADDRESS_WORDS];

	for (u32 i = 0; i < ADDRESS_WORDS; i++)
		key[i] = address[i];

	u32 *peer = lookup(MAP_PEERS, key);

	return peer ? *peer : 0;
}

static __always_inline bool is_to_prefix(const struct context *c, const u32 *ip)
{
	u32 difference = 0;

	for (u32 i = 0; i < ADDRESS_WORDS; i++)
		difference |= ip[SOURCE_WORD + ADDRESS_WORDS + i] ^ c->bank->prefix[i];
	return !difference;
}

/* A tunnel between two other routers may well have the same labels, and crosses this one as any IP packet does. */
static __always_inline bool ends_here(const struct context *c, const struct frame *frame)
{
	u32 *ip = span(frame, ETH_HLEN, OUTER_IP);

	return ip && (is_to_prefix(c, ip) || peer_of(ip + SOURCE_WORD + ADDRESS_WORDS) == PEER_OWN);
}

/* All but the UDP checksum. `end` is where the datagram ends, as a frame may have a trailer. */
static __always_inline enum drop check_tunnel(const struct context *c, const struct frame *frame, u32 *end)
{
	u32 *ip = span(frame, ETH_HLEN, OUTER_IP + UDP_HLEN);

	if (!ip)
		return DROP_TRUNCATED;
	if (!is_to_prefix(c, ip) || peer_of(ip + SOURCE_WORD) != PEER_ROUTER)
		return DROP_TUNNEL_STRANGER;

	__be16 *half = (__be16 *)ip;

	if (TUNNEL_VERSION == 4 ? half[3] & be16(IP_MF) : ((u8 *)ip)[6] != IPPROTO_UDP)
		return DROP_TUNNEL_FRAGMENT;
	if (TUNNEL_VERSION == 4 && *(u8 *)ip != 0x45)
		return DROP_TUNNEL_OPTIONS;
	if (TUNNEL_VERSION == 4 && fold((u64)ip[0] + ip[1] + ip[2] + ip[3] + ip[4]) != 0xffff)
		return DROP_TUNNEL_CHECKSUM;

	u32 stated = TUNNEL_VERSION == 4 ? be16(half[1]) - IPV4_HLEN : be16(half[2]), length = be16(half[OUTER_IP / 2 + 2]);

	*end = ETH_HLEN + OUTER_IP + length;
	opaque(*end);
	return length < UDP_HLEN + BIER_FIXED || length != stated || *end > frame->length ? DROP_TRUNCATED : DROP_NONE;
}

static __always_inline u64 add_chunks(const struct frame *frame, u32 start, u32 end, u32 seed)
{
	u32 zero = 0;
	struct cpu *cpu = lookup(MAP_CPU, &zero);

	if (!cpu)
		return 0;

	volatile u32 *at = &cpu->sum_at; /* out of the verifier's sight */

	cpu->sum = seed;
	*at = start;
	rolled for (u32 i = 0; i <= MAX_TUNNEL_MTU / CHECKSUM_CHUNK && *at < end; i++) {
		u64 size = between(end - *at, 1, CHECKSUM_CHUNK), last = below((size - 1) / 4, CHECKSUM_CHUNK / 4);

		cpu->chunk[last] = 0;
		copy_out(frame, *at, cpu->chunk, size);
		cpu->sum = bpf_csum_diff(NULL, 0, cpu->chunk, 4 * last + 4, cpu->sum);
		*at += CHECKSUM_CHUNK;
	}
	return 0;
}

SUBPROGRAM(add_up_xdp, u64 start, u64 end, u64 seed)
{
	return add_chunks(&(struct frame){ .ctx = ctx, .xdp = true }, start, end, seed);
}

SUBPROGRAM(add_up_skb, u64 start, u64 end, u64 seed)
{
	return add_chunks(&(struct frame){ .ctx = ctx }, start, end, seed);
}

/* Leaves in c->cpu->sum the sum of `seed` and a part of the frame, which may lie beyond what can be read directly. */
static __always_inline void add_up(const struct frame *frame, u32 start, u32 end, u32 seed)
{
	if (frame->xdp)
		add_up_xdp(frame->ctx, start, end, seed);
	else
		add_up_skb(frame->ctx, start, end, seed);
}

static __always_inline u16 pseudo_header_sum(const u32 *ip)
{
	u64 sum = be16(IPPROTO_UDP) + ((const u16 *)ip)[OUTER_IP / 2 + 2];

	for (u32 i = 0; i < 2 * ADDRESS_WORDS; i++)
		sum += ip[SOURCE_WORD + i];
	return fold(sum);
}

/* As checksum_is_unfinished() in flow.h. */
static __always_inline bool may_be_unfinished(const struct frame *frame)
{
	u32 *ip = span(frame, ETH_HLEN, OUTER_IP + UDP_HLEN);

	return ip && ((u16 *)ip)[OUTER_IP / 2 + 3] == pseudo_header_sum(ip);
}

static __always_inline bool has_valid_checksum(const struct context *c, const struct frame *frame, u32 end)
{
	u32 *ip = span(frame, ETH_HLEN, OUTER_IP + UDP_HLEN);

	if (!ip || !((u16 *)ip)[OUTER_IP / 2 + 3])
		return ip;
	add_up(frame, ETH_HLEN + OUTER_IP, end, pseudo_header_sum(ip));
	return fold(c->cpu->sum) == 0xffff;
}

/* The IP and UDP headers for a BIER packet of `size` octets. Only IPv6 needs the `sum` of those. */
static __always_inline void write_outer(u32 *ip, const struct neighbor *neighbor, const struct bier *bier, u32 size, u32 sum)
{
	u32 dscp = (bier->oam_dscp & 0xf) << 2 | bier->dscp_proto >> 6;
	u16 port = be16(FIRST_DYNAMIC_PORT + ((be32(bier->entropy) & MAX_ENTROPY) * MIX_A >> 18));
	u16 length = be16(UDP_HLEN + size), *half = (u16 *)ip, *udp = half + OUTER_IP / 2;

	for (u32 i = 0; i < OUTER / 4; i++)
		ip[i] = neighbor->outer[i];
	udp[0] = port;
	udp[2] = length;
	if (TUNNEL_VERSION == 4) {
		half[0] = be16(0x4500 | dscp << 2);
		half[1] = be16(OUTER + size);
		half[5] = ~fold(neighbor->outer_sum + be16(dscp << 2) + be16(OUTER + size));
	} else {
		half[0] = be16(0x6000 | dscp << 6);
		half[2] = length;

		u64 checksum = (u16)~fold(neighbor->outer_sum + sum + port + 2 * length);

		udp[3] = checksum + is_nonzero(checksum) - 1; /* 0 is sent as all ones */
	}
}
