/* Handing OAM, reports and notices to the agent: the BOB check, the rate limit and the ring buffers. */
#pragma once

#include "parse.h"

#define OAM_PEEK 20 /* as far as an echo's handle, or BFD's Your Discriminator */
#define SECOND 1000000000ull
#define REPORTS_PER_SECOND 2000 /* from each router */

/* Revisions 01 and 08 keep the type elsewhere, and read as type 0 under the widths of revision 20. */
static __always_inline u32 oam_type(const u8 *message)
{
	return ((message[0] & 0xf) << 2 | message[1] >> 6) ?: message[1] >> 4;
}

/* Is this a reply that the agent waits for? Those are exempt from the limits. */
static __always_inline bool is_solicited(const u8 *message)
{
	bool has_length = message[4] >> 4 == 0; /* all but revision 01 */
	__be32 token;

	if (oam_type(message) != ECHO_REPLY)
		__builtin_memcpy(&token, message + 16, 4);
	else if (has_length)
		__builtin_memcpy(&token, message + 12, 4);
	else
		__builtin_memcpy(&token, message + 8, 4);

	u32 slot = be32(token) % TOKEN_SLOTS;
	u32 *expected = lookup(MAP_TOKENS, &slot);

	return token && expected && *expected == be32(token);
}

/* A leaky bucket that holds one second's worth, kept as the time at which it will be empty.
 * CPUs that race here let a few more packets through, which is cheaper than a lock. */
static __always_inline bool within(u32 slot, u64 interval)
{
	u64 *empty_at = lookup(MAP_RATES, &slot);

	if (!empty_at || !interval)
		return true;

	u64 now = bpf_ktime_get_ns(), next = (*empty_at > now ? *empty_at : now) + interval;

	if (next - now > SECOND)
		return false;
	*empty_at = next;
	return true;
}

static __always_inline bool within_rate(u32 slot)
{
	u32 interval_slot = INTERVAL_SLOT;
	u64 *interval = lookup(MAP_RATES, &interval_slot);

	return !interval || within(slot, *interval);
}

/* Shows the agent the start of a packet that is being dropped, for it to log or to answer with an error. */
static __always_inline void notify(const struct context *c, const struct frame *frame, const enum notice_kind kind,
				   u32 ifindex, u32 mtu)
{
	u32 zero = 0;
	struct notice *record = lookup(MAP_PUNT, &zero);

	if (!record || !within(NOTICE_RATE_SLOT + kind, kind == NOTICE_TOO_BIG ? SECOND / 100 : SECOND))
		return;

	u64 size = between(frame->length - ETH_HLEN, 1, sizeof(record->packet));

	record->ifindex = ifindex;
	record->kind = kind;
	record->mtu = mtu;
	if (copy_out(frame, ETH_HLEN, record->packet, size))
		bpf_ringbuf_output(map_pointer(MAP_NOTICES), record, __builtin_offsetof(struct notice, packet) + size, 0);
}

/* Copies the packet from its BIER header at `start` on to the agent. Its OAM message is at `message_at`. */
static __always_inline void punt(const struct context *c, const struct frame *frame, u32 start, u32 message_at)
{
	volatile struct packet *packet = c->packet;
	u32 zero = 0;
	struct punt *record = lookup(MAP_PUNT, &zero);

	if (!record || frame->length - start > sizeof(record->packet))
		return count_drop(c, DROP_TOO_BIG);

	u8 message[OAM_PEEK] __attribute__((aligned(4))) = {};
	u32 type = copy_out(frame, message_at, message, sizeof(message)) ? oam_type(message) : 0;

	packet->urgent = type == ECHO_REPLY && is_solicited(message);
	if (packet->punt == PUNT_REPORT) {
		if (!within(packet->bfir_id * RATE_COUNT + RATE_REPORT, SECOND / REPORTS_PER_SECOND))
			return count_drop(c, DROP_OAM_RATE_LIMIT);
	} else if (!packet->urgent) {
		/* Unknown and refused BFIRs share bucket 0, so making up BFIR-ids gains nothing. */
		u32 id = packet->bfir_id, bfir = c->bank->bfirs[id / 8] >> id % 8 & 1 ? id : 0;
		u32 kind = type == c->bank->sbfd_type	  ? RATE_SBFD :
			   type != ECHO_REQUEST		  ? RATE_OTHER :
			   packet->punt == PUNT_FOR_US ? RATE_PING :
							    RATE_TRACE;

		if (!within_rate(bfir * RATE_COUNT + kind))
			return count_drop(c, DROP_OAM_RATE_LIMIT);
		packet->urgent = kind == RATE_SBFD && bfir;
	}

	u64 size = between(frame->length - start, BIER_FIXED, sizeof(record->packet));

	record->ifindex = c->port->ifindex;
	record->message_at = message_at - start;
	record->mpls = packet->mpls;
	record->expired = packet->expired;
	if (!copy_out(frame, start, record->packet, size))
		return count_drop(c, DROP_INTERNAL);
	size += __builtin_offsetof(struct punt, packet);
	if (packet->punt == PUNT_REPORT ? bpf_ringbuf_output(map_pointer(MAP_REPORTS), record, size, 0) :
	    packet->urgent		? bpf_ringbuf_output(map_pointer(MAP_URGENT), record, size, 0) :
					  bpf_ringbuf_output(map_pointer(MAP_REQUESTS), record, size, 0))
		return count_drop(c, DROP_RING_FULL);

	u64 reason = packet->punt;

	opaque(reason);
	if (reason < PUNT_COUNT)
		c->cpu->counters.punts[reason]++;
}

/* Walks the inner headers of a BOB packet. Each must have our bit, and the last must hold OAM. */
static __always_inline enum drop check_bob(const struct context *c, const struct frame *frame)
{
	volatile struct packet *packet = c->packet;

	rolled for (u32 depth = 0; depth < MAX_BOB_DEPTH; depth++) {
		u32 offset = packet->payload_at;
		struct bier *inner = span(frame, offset, BIER_FIXED);

		if (!inner || frame->length < offset + header_size(packet))
			return DROP_TRUNCATED;
		if (check_header(false, 0, be32(inner->entropy), words_of(packet))) /* its version and BSL */
			return DROP_BOB_MALFORMED;

		u32 proto = proto_of(inner);

		if (!has_our_bit(c, frame, offset))
			return DROP_BOB_NOT_FOR_US;
		packet->payload_at = offset + header_size(packet);
		if (proto != c->bank->bob_proto)
			return proto == PROTO_OAM ? DROP_NONE : DROP_BOB_MALFORMED;
	}
	return DROP_BOB_TOO_DEEP;
}

/* An echo request that expires here under a label that is not ours. The agent answers it with
 * code 9, which is how a trace tells a wrong label from a black hole. */
static __always_inline bool is_expired_echo(const struct frame *frame, u32 above)
{
	struct bier *bier = span(frame, ETH_HLEN + above * LABEL_SIZE, BIER_FIXED);

	if (!bier || (u8)be32(bier->label) != 1 || proto_of(bier) != PROTO_OAM || bsl_code_of(bier) - 1 >= 7)
		return false;
	return ethertype_of(frame) == ETHERTYPE_BIER ||
	       (be32(bier->label) & BOTTOM_OF_STACK && be32(bier->entropy) >> 24 == MPLS_NIBBLE << 4);
}

static __always_inline void punt_foreign(const struct context *c, const struct frame *frame, u32 above)
{
	u32 start = ETH_HLEN + above * LABEL_SIZE;
	struct bier *bier = span(frame, start, BIER_FIXED);

	if (!bier)
		return;
	c->cpu->packet = (struct packet){
		.mpls = ethertype_of(frame) == ETHERTYPE_MPLS,
		.expired = true,
		.punt = PUNT_TTL_EXPIRED,
		.bfir_id = be16(bier->bfir_id),
	};
	punt(c, frame, start, start + BIER_FIXED + (4 << bsl_code_of(bier)));
}
