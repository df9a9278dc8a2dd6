/* Replication in tc, one clone at a time. Slower than native XDP, and right on every kind of port. */
#pragma once

#include "flow.h"

#define TC_ACT_UNSPEC (-1) /* on to the next filter, and then the stack */
#define TC_ACT_SHOT 2
#define TC_ACT_STOLEN 4
#define ETH_P_8021Q 0x8100
#define PACKET_MULTICAST 2
/* As far as any parser reads: the labels, the outer and all BOB headers, and an IP header. */
#define PARSED (ETH_HLEN + MAX_LABELS_ABOVE * LABEL_SIZE + (1 + MAX_BOB_DEPTH) * MAX_HEADER + IPV6_HLEN + UDP_HLEN)

static __always_inline int tc_drop(const struct context *c, enum drop reason)
{
	count_drop(c, reason);
	return TC_ACT_SHOT;
}

/* A tagged frame belongs to a VLAN interface above this port. */
static __always_inline bool may_be_bier(const struct __sk_buff *skb)
{
	return (skb->protocol == be16(ETHERTYPE_MPLS) || skb->protocol == be16(ETHERTYPE_BIER)) && !skb->vlan_present;
}

static __always_inline bool may_be_flow(const struct __sk_buff *skb)
{
	return (skb->protocol == be16(ETH_P_IP) || skb->protocol == be16(ETH_P_IPV6)) && !skb->vlan_present &&
	       skb->pkt_type == PACKET_MULTICAST;
}

static __always_inline bool pull(struct __sk_buff *skb, struct frame *frame)
{
	if (bpf_skb_pull_data(skb, skb->len < PARSED ? skb->len : PARSED))
		return false;

	const volatile struct __sk_buff *fresh = skb;

	*frame = (struct frame){ (u8 *)(long)fresh->data, (u8 *)(long)fresh->data_end, skb->len, skb, false };
	return true;
}

/* Sets the EtherType in the frame and in the skb. No helper writes skb->protocol, but popping a
 * VLAN tag out of the frame re-reads it; the first tag pushed only goes into the skb's metadata. */
static __always_inline bool set_ethertype(struct __sk_buff *skb, __be16 type)
{
	return !bpf_skb_store_bytes(skb, ETHERTYPE_AT, &type, 2, 0) && !bpf_skb_vlan_push(skb, be16(ETH_P_8021Q), 0) &&
	       !bpf_skb_vlan_push(skb, be16(ETH_P_8021Q), 0) && !bpf_skb_vlan_pop(skb) && !bpf_skb_vlan_pop(skb);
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

/* Keeps the header as it came, since each copy overwrites it. */
static __always_inline bool save_header(struct __sk_buff *skb, const struct context *c)
{
	u32 source = 0;

	if (c->packet->neighbors || c->packet->deliver)
		c->cpu->counters.by_tc++;
	bpf_skb_load_bytes(skb, 8, &source, sizeof(source));
	c->packet->source_port = c->packet->origin ? source : 0;
	return !bpf_skb_load_bytes(skb, ETH_HLEN, c->cpu->header, header_length(header_size(c->packet)));
}

static __always_inline void transmit(struct __sk_buff *skb, const struct context *c, u32 ifindex, u64 flags)
{
	if (bpf_clone_redirect(skb, ifindex, flags))
		count_drop(c, DROP_TRANSMIT_FAILED);
}

static __always_inline void send_copies_words(struct __sk_buff *skb, const struct context *c, const u64 *bift,
					      const u32 words)
{
	volatile struct packet *packet = c->packet;
	struct bier *original = (struct bier *)c->cpu->header, *copy = (struct bier *)c->cpu->copy;

	if (!bift)
		return count_drop(c, DROP_INTERNAL);
	*copy = *original;
	rolled for (u32 round = 0; round < MAX_NEIGHBORS && packet->neighbors; round++) {
		u64 left = packet->neighbors, slot = lowest_bit(left);
		const struct neighbor *neighbor = &c->bank->neighbors[slot];

		packet->neighbors = left & (left - 1);
		copy->label = relabel(original->label, neighbor, packet->sub_domain, packet->si, outgoing_ttl(packet));
		mask_words((u64 *)(copy + 1), (u64 *)(original + 1), bift, slot, words);

		if (!neighbor->resolved)
			count_drop(c, DROP_NEIGHBOR_UNRESOLVED);
		else if (skb->len - ETH_HLEN > neighbor->mtu)
			count_drop(c, packet->source_port ? DROP_INGRESS_TOO_BIG : DROP_TOO_BIG);
		else if (bpf_skb_store_bytes(skb, 0, (void *)neighbor->macs, sizeof(neighbor->macs), 0) ||
			 bpf_skb_store_bytes(skb, ETH_HLEN, copy, BIER_FIXED + 8 * words, BPF_F_RECOMPUTE_CSUM) ||
			 bpf_clone_redirect(skb, neighbor->ifindex, 0))
			count_drop(c, DROP_TRANSMIT_FAILED);
		else
			c->cpu->counters.copies[slot]++;
	}
}

static __always_inline void send_copies(struct __sk_buff *skb, const struct context *c)
{
	u32 key = c->packet->bift;

#define X(length, map)                     \
	if (words_of(c->packet) == length) \
		return send_copies_words(skb, c, lookup(map, &key), length);
	FOR_EACH_BSL(X)
#undef X
}

/* Decapsulates to the host and to every edge port, except to where the packet came from. */
static __always_inline void deliver(struct __sk_buff *skb, const struct context *c)
{
	volatile struct packet *packet = c->packet;

	if (!packet->deliver)
		return;
	if (!strip(skb, header_size(packet), packet->proto == PROTO_IPV4 ? be16(ETH_P_IP) : be16(ETH_P_IPV6)))
		return count_drop(c, DROP_INTERNAL);

	rolled for (u32 i = 0; i < sizeof(c->bank->deliveries) && i < c->bank->delivery_count; i++) {
		const struct port *port = &c->bank->ports[c->bank->deliveries[i] % PORT_SLOTS];

		if (port->ifindex == packet->source_port)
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

/* Between our own programs the source MAC address is two zero octets and the ifindex of the port
 * that the packet entered by. A probe has ifindex 0. */
struct source_mark {
	u16 zero;
	u32 ifindex;
} __attribute__((packed));

/* bier0 has no offloads, so on the way through it the kernel finishes checksums and splits GSO packets. */
static __always_inline int send_through_bier0(struct __sk_buff *skb, const struct context *c, const struct flow *flow)
{
	struct source_mark mark = { 0, c->port->ifindex };

	if (!skb->gso_size && skb->len - ETH_HLEN + flow->size > c->bank->largest_mtu)
		return tc_drop(c, DROP_INGRESS_TOO_BIG);
	if (bpf_skb_store_bytes(skb, 6, &mark, sizeof(mark), 0))
		return tc_drop(c, DROP_INTERNAL);
	transmit(skb, c, c->bank->bier0, 0);
	return TC_ACT_STOLEN;
}

/* Makes one BIER packet per set and sends each where probes enter, to be forwarded like them. */
static __always_inline int impose_each_set(struct __sk_buff *skb, const struct context *c, struct flow_key *key,
					   struct flow *flow)
{
	struct source_mark mark = {};

	bpf_skb_load_bytes(skb, 6, &mark, sizeof(mark));
	if (mark.zero)
		mark = (struct source_mark){ 0, c->port->ifindex };
	if (bpf_skb_change_head(skb, flow->size, 0) || bpf_skb_store_bytes(skb, 6, &mark, sizeof(mark), 0) ||
	    bpf_skb_store_bytes(skb, ETHERTYPE_AT, &flow->ethertype, 2, 0))
		return tc_drop(c, DROP_INGRESS_TOO_BIG);
	count_imposed(c, flow);

	rolled for (u32 part = 0; part < 256 && part < flow->parts; part++) {
		key->part = part;

		struct flow *set = lookup(MAP_FLOWS, key);

		if (!set || bpf_skb_store_bytes(skb, ETH_HLEN, set->header, header_length(set->size), 0))
			return tc_drop(c, DROP_INTERNAL);
		transmit(skb, c, c->bank->bier0, BPF_F_INGRESS);
	}
	return TC_ACT_STOLEN;
}
