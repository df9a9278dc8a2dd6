/* What becomes of a BIER packet. receive() only decides; commit() has the side effects. */
#pragma once

#include "bift.h"
#include "group.h"
#include "meter.h"
#include "oam.h"

/* Checks an IP payload, and reads its source and group. */
static __always_inline enum drop inspect_payload(const struct context *c, const struct frame *frame, union channel *key)
{
	volatile struct packet *packet = c->packet;
	u32 offset = packet->payload_at, size = frame->length - offset;

	if (packet->proto == PROTO_IPV4) {
		u8 *ip = span(frame, offset, IPV4_HLEN);

		if (!ip || (ip[0] >> 4 == 4 && size < be16(*(__be16 *)(ip + 2))))
			return DROP_TRUNCATED;
		return ip[0] >> 4 == 4 ? read_ipv4_channel(ip, key) : DROP_BAD_PAYLOAD;
	}

	u8 *ip = span(frame, offset, IPV6_HLEN);

	if (!ip || (ip[0] >> 4 == 6 && size < IPV6_HLEN + be16(*(__be16 *)(ip + 4))))
		return DROP_TRUNCATED;
	return ip[0] >> 4 == 6 ? read_ipv6_channel(ip, key) : DROP_BAD_PAYLOAD;
}

static __always_inline void decide_on_payload(const struct context *c, const struct frame *frame)
{
	volatile struct packet *packet = c->packet;
	union channel key = {};
	enum drop reason = inspect_payload(c, frame, &key);

	if (reason && reason != DROP_LINK_LOCAL_GROUP) {
		packet->refusal = reason;
	} else if (is_control_group(c, &key)) {
		packet->punt = PUNT_REPORT;
	} else if (reason) {
		packet->refusal = reason;
	} else {
		packet->group = key.group[3];
		packet->deliver = listeners_of(c, &key) & c->bank->all_deliveries;
		packet->refusal = packet->deliver ? DROP_NONE : DROP_NO_LISTENER;
	}
}

/* The Ethernet header of a decapsulated packet. `group` is the last four octets of its
 * address, of which RFC 1112 and RFC 2464 make a MAC address. */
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
		decide_on_payload(c, frame);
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
	else if (!packet->copies && !packet->unrouted)
		return DROP_EMPTY_BITSTRING;

	if (!outgoing_ttl(packet)) {
		packet->expired = true;
		packet->stranded = packet->copies || packet->unrouted;
		packet->neighbors = packet->copies = packet->ways = 0;
		packet->unrouted = false;
	}
	return DROP_NONE;
}

/* What receive() refused. RFC 8296 section 2.1.2 has a wrong version logged. */
static __always_inline void refuse(const struct context *c, const struct frame *frame, enum drop reason)
{
	count_received(c);
	count_drop(c, reason);
	if (reason == DROP_BAD_VERSION)
		notify(c, frame, NOTICE_BAD_VERSION, c->port->ifindex, 0);
}

static __always_inline void commit(const struct context *c, const struct frame *frame)
{
	volatile struct packet *packet = c->packet;
	const struct bier *bier = span(frame, ETH_HLEN, BIER_FIXED);

	packet->tally = bier ? find_tally(c, bier, packet->sub_domain, packet->si, frame, packet->payload_at) : 0;
	count_received(c);
	tally_received(c, packet->tally);
	if (packet->unrouted)
		count_lost(c, packet->tally, DROP_NO_ROUTE);
	if (packet->refusal)
		count_lost(c, packet->tally, packet->refusal);
	if (packet->deliver)
		count_delivered(c, packet->tally);
	if (packet->proto != PROTO_OAM) {
		if (packet->stranded)
			count_lost(c, packet->tally, DROP_TTL_EXPIRED);
	} else if (!packet->punt) {
		packet->punt = packet->expired ? PUNT_TTL_EXPIRED : packet->alert ? PUNT_ROUTER_ALERT : PUNT_NONE;
	}
	if (packet->punt)
		punt(c, frame, ETH_HLEN, packet->payload_at);
}
