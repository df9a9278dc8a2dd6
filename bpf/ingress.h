/* Imposition in tc. A packet from an edge port first crosses bier0, which finishes what its sender left to
 * the hardware. At the far end it is fragmented if need be, and given its headers. */
#pragma once

#include "tc.h"

#define MOST_AT_ONCE 4088 /* that bpf_skb_adjust_room removes, in whole units of a fragment's offset */
#define IPV4_LONGEST 60
#define OPTION_COPIED 0x80

/* Between our own programs the source MAC address is two zero octets and the ifindex of the port
 * that the packet entered by. A probe has ifindex 0. */
struct source_mark {
	u16 zero;
	u32 ifindex;
} __attribute__((packed));

/* GRO can merge a tunnel's datagrams. They cross bier0 too, which parts them, and then come back to their port. */
static __always_inline int send_to_be_parted(struct __sk_buff *skb, const struct context *c)
{
	struct source_mark mark = { 0, c->port->ifindex };

	if (bpf_skb_store_bytes(skb, 6, &mark, sizeof(mark), 0))
		return tc_drop(c, DROP_INTERNAL);
	transmit(skb, c, c->bank->bier0, 0);
	return TC_ACT_STOLEN;
}

static __always_inline bool was_parted(struct __sk_buff *skb, const struct context *c)
{
	struct source_mark mark = { 1 };

	if (c->port->role != ROLE_HOST || bpf_skb_load_bytes(skb, 6, &mark, sizeof(mark)) || mark.zero)
		return false;
	transmit(skb, c, mark.ifindex, BPF_F_INGRESS);
	return true;
}

static __always_inline bool may_fragment(const struct frame *frame)
{
	__be16 *ip = span(frame, ETH_HLEN, IPV4_HLEN);

	return ip && ethertype_of(frame) == ETH_P_IP && !(ip[3] & be16(IP_DF));
}

/* RFC 8296 section 3, for a packet that must stay whole. Where only some neighbours cannot take it, the
 * others and our own ports still get it. No error answers IPv4 multicast (RFC 1122 section 3.2.2). */
static __always_inline bool is_too_big(const struct context *c, const struct frame *frame, const struct flow *flow,
				       u32 ifindex)
{
	u32 size = frame->length - ETH_HLEN + flow->size;

	if (size <= c->bank->smallest_mtu || may_fragment(frame))
		return false;
	if (ethertype_of(frame) == ETH_P_IPV6)
		notify(c, frame, NOTICE_TOO_BIG, ifindex, c->bank->smallest_mtu - flow->size);
	return size > c->bank->largest_mtu && !flow->for_us;
}

/* bier0 has no offloads, so on the way through it the kernel finishes checksums and splits GSO packets.
 * The packet itself goes on to the stack, for listeners on this router. */
static __always_inline int send_through_bier0(struct __sk_buff *skb, const struct context *c, struct frame *frame,
					      const struct flow *flow)
{
	struct source_mark mark = { 0, c->port->ifindex };
	u8 source[6], ip[12];

	if (ip_ttl_expires(frame, flow)) {
		count_drop(c, DROP_IP_TTL_EXPIRED);
		return TC_ACT_UNSPEC;
	}
	if (!skb->gso_size && !flow->for_us && skb->len - ETH_HLEN + flow->size > c->bank->largest_mtu &&
	    is_too_big(c, frame, flow, mark.ifindex)) {
		count_drop(c, DROP_INGRESS_TOO_BIG);
		return TC_ACT_UNSPEC;
	}
	if (bpf_skb_load_bytes(skb, 6, source, sizeof(source)) || bpf_skb_load_bytes(skb, ETH_HLEN, ip, sizeof(ip)))
		return TC_ACT_UNSPEC;
	if (flow->decrements) {
		bool ipv6 = ethertype_of(frame) == ETH_P_IPV6;

		decrement_ip_ttl(frame, ETH_HLEN);
		if (ipv6) /* no header checksum makes up for it in the sum that a NIC gave the skb */
			bpf_csum_update(skb, (u16)~be16(1));
	}
	if (!bpf_skb_store_bytes(skb, 6, &mark, sizeof(mark), 0))
		transmit(skb, c, c->bank->bier0, 0);
	bpf_skb_store_bytes(skb, 6, source, sizeof(source), 0);
	if (flow->decrements)
		bpf_skb_store_bytes(skb, ETH_HLEN, ip, sizeof(ip), BPF_F_RECOMPUTE_CSUM);
	return TC_ACT_UNSPEC;
}

static __always_inline bool write_fragment(struct __sk_buff *skb, u16 *ip, u64 header, u32 size, __be16 place)
{
	ip[1] = be16(header + size);
	ip[3] = place;
	ip[5] = 0;
	ip[5] = ~fold((u32)bpf_csum_diff(NULL, 0, (void *)ip, header, 0));
	return !bpf_skb_store_bytes(skb, ETH_HLEN, ip, header, BPF_F_RECOMPUTE_CSUM);
}

/* Splits off the first fragment, and sends it and the rest back to this port. The first is a clone
 * that says in its header where it ends, and trim() cuts it there. The rest may be split again. */
static __always_inline int fragment(struct __sk_buff *skb, const struct context *c, u32 room)
{
	u16 *ip = (u16 *)c->cpu->header;
	u64 header = between(4 * (ip[0] & 0xf), IPV4_HLEN, IPV4_LONGEST);
	u32 first = (room - header) & ~7, data = skb->len - ETH_HLEN - header;
	__be16 place = ip[3];

	if (first > MOST_AT_ONCE)
		first = MOST_AT_ONCE;
	if ((s32)room < (s32)header + 8 || data <= first || bpf_skb_load_bytes(skb, ETH_HLEN, ip, header))
		return tc_drop(c, DROP_INGRESS_TOO_BIG);
	/* The fragments of a damaged packet would have sound headers. */
	if (fold((u32)bpf_csum_diff(NULL, 0, (void *)ip, header, 0)) != 0xffff || be16(ip[1]) != header + data)
		return tc_drop(c, DROP_BAD_PAYLOAD);
	if (!write_fragment(skb, ip, header, first, place | be16(IP_MF)))
		return tc_drop(c, DROP_INTERNAL);
	transmit(skb, c, skb->ifindex, BPF_F_INGRESS);

	if (!(ip[IPV4_HLEN / 2] & OPTION_COPIED)) /* the options then end before they start */
		ip[IPV4_HLEN / 2] = 0;
	if (bpf_skb_adjust_room(skb, -(s32)first, BPF_ADJ_ROOM_NET, 0) ||
	    !write_fragment(skb, ip, header, data - first, be16(be16(place) + first / 8)))
		return tc_drop(c, DROP_INTERNAL);
	transmit(skb, c, skb->ifindex, BPF_F_INGRESS);
	return TC_ACT_STOLEN;
}

/* Cuts a frame to the length that its IPv4 header states, and leaves that header in c->cpu->header. */
static __always_inline bool trim(struct __sk_buff *skb, const struct context *c, struct frame *frame)
{
	if (bpf_skb_load_bytes(skb, ETH_HLEN, c->cpu->header, IPV4_HLEN))
		return false;

	u32 end = ETH_HLEN + be16(*(__be16 *)(c->cpu->header + 2));

	return end >= skb->len || (!bpf_skb_change_tail(skb, end, 0) && pull(skb, frame));
}

/* Makes one BIER packet per set and sends each where probes enter, to be forwarded like them. */
static __always_inline int impose_each_set(struct __sk_buff *skb, const struct context *c, struct frame *frame,
					   const struct flow *flow)
{
	struct source_mark mark = {};

	bpf_skb_load_bytes(skb, 6, &mark, sizeof(mark));
	if (mark.zero)
		mark = (struct source_mark){ 0, c->port->ifindex };
	if (may_fragment(frame)) {
		if (!trim(skb, c, frame))
			return tc_drop(c, DROP_TRUNCATED);
		if (skb->len - ETH_HLEN + flow->size > c->bank->smallest_mtu)
			return fragment(skb, c, c->bank->smallest_mtu - flow->size);
	} else if (is_too_big(c, frame, flow, mark.ifindex)) {
		return tc_drop(c, DROP_INGRESS_TOO_BIG);
	}
	if (bpf_skb_change_head(skb, flow->size, 0) || bpf_skb_store_bytes(skb, 6, &mark, sizeof(mark), 0) ||
	    bpf_skb_store_bytes(skb, ETHERTYPE_AT, (void *)&flow->ethertype, 2, 0))
		return tc_drop(c, DROP_INGRESS_TOO_BIG);
	count_imposed(c, flow);

	rolled for (u32 part = 0; part < 256 && part < flow->parts; part++) {
		const struct flow *set = part ? find_part(flow->id, part) : flow;

		if (!set || bpf_skb_store_bytes(skb, ETH_HLEN, (void *)set->header, header_length(set->size), 0))
			return tc_drop(c, DROP_INTERNAL);
		transmit(skb, c, c->bank->bier0, BPF_F_INGRESS);
	}
	return TC_ACT_STOLEN;
}
