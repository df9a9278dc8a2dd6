/* Replication in tc, one clone at a time. Slower than native XDP, and right on every kind of port. */
#pragma once

#include "flow.h"
#include "tunnel.h"

#define TC_ACT_UNSPEC (-1) /* on to the next filter, and then the stack */
#define TC_ACT_SHOT 2
#define TC_ACT_STOLEN 4
#define ETH_P_8021Q 0x8100
#define VLAN_ID 0xfff
#define PACKET_MULTICAST 2
/* As far as any parser reads: the labels, the outer and all BOB headers, and an IP header. */
#define PARSED (ETH_HLEN + MAX_LABELS_ABOVE * LABEL_SIZE + (1 + MAX_BOB_DEPTH) * LONGEST_HEADER + IPV6_HLEN + UDP_HLEN)

static __always_inline int tc_drop(const struct context *c, enum drop reason)
{
	count_drop(c, reason);
	return TC_ACT_SHOT;
}

/* A tagged frame belongs to a VLAN interface above this port. VLAN 0 is no VLAN: the tag only gives a priority. */
static __always_inline bool is_in_vlan(const struct __sk_buff *skb)
{
	return skb->vlan_present && skb->vlan_tci & VLAN_ID;
}

static __always_inline bool may_be_bier(const struct __sk_buff *skb)
{
	return (skb->protocol == be16(ETHERTYPE_MPLS) || skb->protocol == be16(ETHERTYPE_BIER)) && !is_in_vlan(skb);
}

static __always_inline bool may_be_flow(const struct __sk_buff *skb)
{
	return (skb->protocol == be16(ETH_P_IP) || skb->protocol == be16(ETH_P_IPV6)) && !is_in_vlan(skb) &&
	       skb->pkt_type == PACKET_MULTICAST;
}

/* Looks at a copy of the headers, as pull() would cost other people's traffic more. */
static __always_inline bool may_be_tunnel(struct __sk_buff *skb)
{
	u8 ip[TUNNEL_VERSION == 4 ? IPV4_HLEN : IPV6_HLEN + 4] __attribute__((aligned(4)));
	__be16 port;

	if (!TUNNEL_VERSION || skb->protocol != be16(OUTER_ETHERTYPE) || is_in_vlan(skb) ||
	    bpf_skb_load_bytes(skb, ETH_HLEN, ip, sizeof(ip)))
		return false;

	u32 at = udp_offset(ip);

	return at && !bpf_skb_load_bytes(skb, at + 2, &port, sizeof(port)) && port == be16(TUNNEL_PORT);
}

static __always_inline struct frame skb_frame(struct __sk_buff *skb)
{
	const volatile struct __sk_buff *fresh = skb;

	return (struct frame){ (u8 *)(long)fresh->data, (u8 *)(long)fresh->data_end, fresh->len, skb, false };
}

static __always_inline bool pull(struct __sk_buff *skb, struct frame *frame)
{
	if (bpf_skb_pull_data(skb, skb->len < PARSED ? skb->len : PARSED))
		return false;
	*frame = skb_frame(skb);
	return true;
}

/* Its copies must not bear a priority tag that a frame came with. */
static __always_inline bool untag(struct __sk_buff *skb, struct frame *frame)
{
	return !skb->vlan_present || (!bpf_skb_vlan_pop(skb) && pull(skb, frame));
}

/* Sets the EtherType in the frame and in the skb. No helper writes skb->protocol, but popping a
 * VLAN tag out of the frame re-reads it; the first tag pushed only goes into the skb's metadata. */
static __always_inline bool set_ethertype(struct __sk_buff *skb, __be16 type)
{
	if (bpf_skb_store_bytes(skb, ETHERTYPE_AT, &type, 2, 0))
		return false;
	return *(volatile u32 *)&skb->protocol == type ||
	       (!bpf_skb_vlan_push(skb, be16(ETH_P_8021Q), 0) && !bpf_skb_vlan_push(skb, be16(ETH_P_8021Q), 0) &&
		!bpf_skb_vlan_pop(skb) && !bpf_skb_vlan_pop(skb));
}

/* Removes what follows the Ethernet header. The kernel does that only for what it takes to be IP. */
static __always_inline bool strip(struct __sk_buff *skb, u32 size, __be16 ip_type)
{
	return set_ethertype(skb, ip_type) && !bpf_skb_adjust_room(skb, -(s32)size, BPF_ADJ_ROOM_MAC, 0);
}

static __always_inline bool pop_labels(struct __sk_buff *skb, struct frame *frame, u32 above)
{
	return strip(skb, above * LABEL_SIZE, be16(ETH_P_IP)) && set_ethertype(skb, be16(ETHERTYPE_MPLS)) &&
	       pull(skb, frame);
}

/* Has the kernel yet to finish the checksum at this offset? Only then does it leave it alone when asked to update it. */
static __always_inline bool is_offloaded(struct __sk_buff *skb, u32 offset)
{
	u16 before = 0, after = 0;

	bpf_skb_load_bytes(skb, offset, &before, 2);
	bpf_l4_csum_replace(skb, offset, 0, 1, 2);
	bpf_skb_load_bytes(skb, offset, &after, 2);
	bpf_skb_store_bytes(skb, offset, &before, 2, 0);
	return before == after;
}

/* Checks a tunnel's datagram, and leaves the frame as it would have come over a link. */
static __always_inline enum drop tc_unwrap(struct __sk_buff *skb, const struct context *c, struct frame *frame)
{
	struct bier bier;
	__be16 type = be16(ETHERTYPE_MPLS);
	u32 end = 0;
	enum drop reason = check_tunnel(c, frame, &end);

	if (reason)
		return reason;

	bool unfinished = may_be_unfinished(frame) && is_offloaded(skb, ETH_HLEN + OUTER - 2);

	if (!pull(skb, frame) || (!unfinished && !has_valid_checksum(c, frame, end)))
		return DROP_TUNNEL_CHECKSUM;
	if (end < skb->len && bpf_skb_change_tail(skb, end, 0))
		return DROP_INTERNAL;

	/* The kernel gives up a checksum that it has yet to finish only when more is cut than lies before it. */
	if (unfinished ? bpf_skb_load_bytes(skb, ETH_HLEN + OUTER, &bier, sizeof(bier)) ||
				 bpf_skb_adjust_room(skb, -(s32)(OUTER + sizeof(bier)), BPF_ADJ_ROOM_MAC, 0) ||
				 bpf_skb_adjust_room(skb, sizeof(bier), BPF_ADJ_ROOM_MAC, 0) ||
				 bpf_skb_store_bytes(skb, ETH_HLEN, &bier, sizeof(bier), 0) :
			 bpf_skb_adjust_room(skb, -(s32)OUTER, BPF_ADJ_ROOM_MAC, 0))
		return DROP_TRUNCATED;
	return bpf_skb_store_bytes(skb, ETHERTYPE_AT, &type, 2, 0) || !pull(skb, frame) ? DROP_INTERNAL : DROP_NONE;
}

/* Keeps the header as it came, since each copy overwrites it. */
static __always_inline bool save_header(struct __sk_buff *skb, const struct context *c)
{
	u32 source = 0;

	if (c->packet->copies || c->packet->deliver)
		c->cpu->counters.by_tc++;
	if (c->packet->origin)
		bpf_skb_load_bytes(skb, 8, &source, sizeof(source));
	c->packet->source_port = source;
	c->cpu->outer = 0;
	return !bpf_skb_load_bytes(skb, ETH_HLEN, c->cpu->header, header_length(header_size(c->packet)));
}

static __always_inline void transmit(struct __sk_buff *skb, const struct context *c, u32 ifindex, u64 flags)
{
	if (bpf_clone_redirect(skb, ifindex, flags))
		count_drop(c, DROP_TRANSMIT_FAILED);
}

/* The skb's head is ours alone once a helper has written to it. Its checksum does not cover these octets. */
static __always_inline bool write_macs(struct __sk_buff *skb, const struct neighbor *neighbor)
{
	const volatile struct __sk_buff *fresh = skb;
	u8 *eth = (u8 *)(long)fresh->data;

	if (eth + ETH_HLEN > (u8 *)(long)fresh->data_end)
		return false;
	*(u64 *)eth = *(const u64 *)neighbor->macs;
	*(u32 *)(eth + 8) = *(const u32 *)(neighbor->macs + 8);
	return true;
}

/* c->cpu->sum is that of the payload. */
static __always_inline bool write_tunnel(struct __sk_buff *skb, const struct context *c, const struct neighbor *neighbor,
					 const u32 words)
{
	struct bier *copy = (struct bier *)c->cpu->copy;
	u32 outer[IPV6_HLEN / 4 + 2], sum = 0;

	if (TUNNEL_VERSION == 6) {
		sum = bpf_csum_diff(NULL, 0, (void *)copy, BIER_FIXED, c->cpu->sum);
		sum = bpf_csum_diff(NULL, 0, (void *)(copy + 1), 8 * words, sum);
	}
	write_outer(outer, neighbor, copy, skb->len - ETH_HLEN - OUTER, sum);
	return !bpf_skb_store_bytes(skb, ETH_HLEN, outer, OUTER ?: 1, BPF_F_RECOMPUTE_CSUM);
}

static __always_inline enum drop send_words(struct __sk_buff *skb, const struct context *c, const u64 *bift, u64 slot,
					    const u32 words)
{
	volatile struct packet *packet = c->packet;
	struct bier *original = (struct bier *)c->cpu->header, *copy = (struct bier *)c->cpu->copy;
	const struct neighbor *neighbor = &c->bank->neighbors[slot];
	u32 outer = TUNNEL_VERSION ? c->cpu->outer : 0;

	if (!bift)
		return DROP_INTERNAL;
	if (!neighbor->resolved)
		return DROP_NEIGHBOR_UNRESOLVED;
	if (skb->len - ETH_HLEN - outer > neighbor->mtu)
		return packet->source_port ? DROP_INGRESS_TOO_BIG : DROP_TOO_BIG;
	*copy = *original;
	copy->label = relabel(original->label, neighbor, packet->sub_domain, packet->si, outgoing_ttl(packet));
	mask_words((u64 *)(copy + 1), (u64 *)(original + 1), bift, slot, words);
	if (bpf_skb_store_bytes(skb, ETH_HLEN + outer, copy, BIER_FIXED + 8 * words, BPF_F_RECOMPUTE_CSUM) ||
	    (outer && !write_tunnel(skb, c, neighbor, words)) || !write_macs(skb, neighbor) ||
	    bpf_clone_redirect(skb, neighbor->ifindex, 0))
		return DROP_TRANSMIT_FAILED;
	return DROP_NONE;
}

/* The n-th copy of the plan, if it goes this way. */
SUBPROGRAM(send_copy, u64 bank, u64 n, u64 way)
{
	struct context c;

	if (!resume(&c, ctx, bank))
		return 0;

	u64 slot = below(c.cpu->order[below(n, ROOM)], ROOM);
	u32 key = c.packet->bift;
	enum drop reason = DROP_INTERNAL;

	if (TUNNEL_VERSION && !(c.bank->neighbors[slot].way & way))
		return 0;
#define X(length, map)                    \
	if (words_of(c.packet) == length) \
		reason = send_words(ctx, &c, lookup(map, &key), slot, length);
	FOR_EACH_BSL(X)
#undef X
	if (reason)
		count_lost(&c, c.packet->tally, reason);
	else
		count_copy(&c, c.packet->tally, slot);
	return 0;
}

static __always_inline void send_copies_by(struct __sk_buff *skb, const struct context *c, const u32 way)
{
	rolled for (u64 n = 0; n < ROOM && n < c->packet->copies; n++)
		send_copy(skb, c->bank->index, n, way);
}

/* Those on links first, so that room for a tunnel's headers is made only once. */
static __always_inline void send_copies(struct __sk_buff *skb, const struct context *c)
{
	volatile struct packet *packet = c->packet;

	if (packet->ways & WAY_LINK) {
		if (TUNNEL_VERSION && packet->mpls && !set_ethertype(skb, be16(ETHERTYPE_MPLS)))
			return count_lost(c, packet->tally, DROP_INTERNAL);
		send_copies_by(skb, c, WAY_LINK);
	}
	if (!TUNNEL_VERSION || !(packet->ways & WAY_TUNNEL))
		return;
	if (TUNNEL_VERSION == 6)
		add_up(&(struct frame){ .ctx = skb }, ETH_HLEN + header_size(packet), skb->len, 0);
	if (!set_ethertype(skb, be16(OUTER_ETHERTYPE)) || bpf_skb_adjust_room(skb, OUTER, BPF_ADJ_ROOM_MAC, 0))
		return count_lost(c, packet->tally, DROP_TOO_BIG);
	c->cpu->outer = OUTER;
	send_copies_by(skb, c, WAY_TUNNEL);
}

/* Decapsulates to the host and to the edge ports that want it, except to where the packet came from. */
static __always_inline void deliver(struct __sk_buff *skb, const struct context *c)
{
	volatile struct packet *packet = c->packet;

	if (!packet->deliver)
		return;
	if (!strip(skb, c->cpu->outer + header_size(packet), packet->proto == PROTO_IPV4 ? be16(ETH_P_IP) : be16(ETH_P_IPV6)))
		return count_drop(c, DROP_INTERNAL);

	rolled for (u32 i = 0; i < sizeof(c->bank->deliveries) && i < c->bank->delivery_count; i++) {
		const struct port *port = &c->bank->ports[c->bank->deliveries[i] % PORT_SLOTS];

		if (port->ifindex == packet->source_port || !(packet->deliver >> port->delivery_bit % 64 & 1))
			continue;
		write_delivery_header(c->cpu->copy, port, packet->proto, packet->group);
		bpf_skb_store_bytes(skb, 0, c->cpu->copy, ETH_HLEN, 0);
		if (port->role == ROLE_HOST)
			transmit(skb, c, c->bank->bier0, BPF_F_INGRESS);
		else if (skb->len - ETH_HLEN > port->mtu)
			count_drop(c, DROP_TOO_BIG);
		else
			transmit(skb, c, port->ifindex, 0);
	}
}
