/* What becomes of a BIER packet. receive() only decides; commit() has the side effects. */
#pragma once

#include "bift.h"
#include "oam.h"

#define IPV4_HLEN 20
#define IPV6_HLEN 40

/* Checks an IP payload and notes the MAC address of its group (RFC 1112, RFC 2464). */
static __always_inline enum drop inspect_payload(const struct context *c, const struct frame *frame)
{
	volatile struct packet *packet = c->packet;
	u32 offset = packet->payload_at, size = frame->length - offset;

	if (packet->proto == PROTO_IPV4) {
		u8 *ip = span(frame, offset, IPV4_HLEN);

		if (!ip || (ip[0] >> 4 == 4 && size < be16(*(__be16 *)(ip + 2))))
			return DROP_TRUNCATED;
		if (ip[0] >> 4 != 4)
			return DROP_BAD_PAYLOAD;
		packet->group = *(u32 *)(ip + 16);
		return ip[16] >> 4 == 0xe ? DROP_NONE : DROP_NOT_MULTICAST;
	}

	u8 *ip = span(frame, offset, IPV6_HLEN);

	if (!ip || (ip[0] >> 4 == 6 && size < IPV6_HLEN + be16(*(__be16 *)(ip + 4))))
		return DROP_TRUNCATED;
	if (ip[0] >> 4 != 6)
		return DROP_BAD_PAYLOAD;
	packet->group = *(u32 *)(ip + 36);
	return ip[24] == 0xff ? DROP_NONE : DROP_NOT_MULTICAST;
}

/* The Ethernet header of a decapsulated packet. `group` is the last four octets of its address. */
static __always_inline void write_delivery_header(u8 *eth, const struct port *port, u32 proto, u32 group)
{
	bool ipv4 = proto == PROTO_IPV4;

	*(__be16 *)eth = ipv4 ? be16(0x0100) : be16(0x3333);
	*(u32 *)(eth + 2) = ipv4 ? (group & be32(0x007fffff)) | be32(0x5e000000) : group;
	__builtin_memcpy(eth + 6, port->mac, 6);
	*(__be16 *)(eth + ETHERTYPE_AT) = ipv4 ? be16(ETH_P_IP) : be16(ETH_P_IPV6);
}

/* Our bit is set: the packet is delivered, punted or refused, apart from any copies. */
static __always_inline void decide_for_us(const struct context *c, const struct frame *frame)
{
	volatile struct packet *packet = c->packet;
	u32 proto = packet->proto;

	if (proto == PROTO_IPV4 || proto == PROTO_IPV6) {
		packet->refusal = inspect_payload(c, frame);
		packet->deliver = !packet->refusal;
	} else if (proto == PROTO_OAM || proto == c->bank->bob_proto) {
		if (proto != PROTO_OAM)
			packet->refusal = check_bob(c, frame);
		packet->punt = packet->refusal ? PUNT_NONE : PUNT_FOR_US;
	} else {
		packet->refusal = DROP_UNSUPPORTED_PROTO;
	}
}

static __always_inline enum drop receive(const struct context *c, const struct frame *frame)
{
	volatile struct packet *packet = c->packet;
	enum drop reason = parse(c, frame);

	if (reason)
		return reason;
	if (!plan(c, frame, NULL))
		return DROP_INTERNAL;
	packet->payload_at = ETH_HLEN + header_size(packet);
	if (has_our_bit(c, frame, ETH_HLEN))
		decide_for_us(c, frame);
	else if (!packet->neighbors && !packet->unrouted)
		return DROP_EMPTY_BITSTRING;

	if (!outgoing_ttl(packet)) {
		packet->expired = true;
		packet->stranded = packet->neighbors || packet->unrouted;
		packet->neighbors = 0;
		packet->unrouted = false;
	}
	return DROP_NONE;
}

static __always_inline void count_unrouted(const struct context *c)
{
	if (c->packet->unrouted)
		count_drop(c, DROP_NO_ROUTE);
}

static __always_inline void commit(const struct context *c, const struct frame *frame)
{
	volatile struct packet *packet = c->packet;

	count_received(c);
	count_unrouted(c);
	if (packet->refusal)
		count_drop(c, packet->refusal);
	if (packet->deliver)
		c->cpu->counters.delivered++;
	if (packet->proto != PROTO_OAM) {
		if (packet->stranded)
			count_drop(c, DROP_TTL_EXPIRED);
	} else if (!packet->punt) {
		packet->punt = packet->expired ? PUNT_TTL_EXPIRED : packet->alert ? PUNT_ROUTER_ALERT : PUNT_NONE;
	}
	if (packet->punt)
		punt(c, frame, ETH_HLEN, packet->payload_at);
}
