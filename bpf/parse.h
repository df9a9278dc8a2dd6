/* Recognising a BIER frame and checking its header (RFC 8296). Recognition costs no map lookup:
 * our label ranges are compiled in. */
#pragma once

#include "context.h"

#define ETHERTYPE_AT 12
#define LABEL_SIZE 4
#define BIER_FIXED 12
#define BITSTRING_AT (ETH_HLEN + BIER_FIXED)
#define BOTTOM_OF_STACK 0x100
#define ROUTER_ALERT 1
#define LAST_POPPED_LABEL 2 /* 0 and 2 are explicit null */

struct bier {
	__be32 label;   /* BIFT-id 20, TC 3, S 1, TTL 8 */
	__be32 entropy; /* Nibble 4, Ver 4, BSL 4, Entropy 20 */
	u8 oam_dscp, dscp_proto;
	__be16 bfir_id;
};

static __always_inline u32 proto_of(const struct bier *bier)
{
	return bier->dscp_proto & 0x3f;
}

static __always_inline u32 bsl_code_of(const struct bier *bier)
{
	return be32(bier->entropy) >> 20 & 0xf;
}

static __always_inline u32 ethertype_of(const struct frame *frame)
{
	return has_octets(frame, ETH_HLEN) ? be16(*(__be16 *)(frame->data + ETHERTYPE_AT)) : 0;
}

/* The length of the BitString in 64-bit words: a constant if the domain has just one. */
#ifdef ONLY_WORDS
#define words_of(holder) ONLY_WORDS
#else
#define words_of(holder) ((holder)->words)
#endif
#define LONGEST_HEADER (BIER_FIXED + 8 * LONGEST_WORDS)
#define header_size(holder) (BIER_FIXED + 8 * words_of(holder))
#define header_length(size) between(size, BIER_FIXED, LONGEST_HEADER) /* as an argument of a helper */

static __always_inline bool is_our_bift_id(bool mpls, u32 bift_id)
{
#define X(index, is_mpls, base, sets, length)         \
	if (mpls == is_mpls && bift_id - base < sets) \
		return true;
	FOR_EACH_SUB_DOMAIN(X)
#undef X
	return false;
}

/* Is there a BIFT-id of ours below `above` other labels? A frame too short to tell is ours to drop. */
static __always_inline bool is_bier(const struct frame *frame, u32 above)
{
	u32 type = ethertype_of(frame);

	if (type != ETHERTYPE_MPLS && type != ETHERTYPE_BIER)
		return false;

	__be32 *entry = span(frame, ETH_HLEN + above * LABEL_SIZE, LABEL_SIZE);

	return !entry || is_our_bift_id(type == ETHERTYPE_MPLS, be32(*entry) >> 12);
}

enum stack { STACK_OURS, STACK_FOREIGN };

/* Steps over explicit null and Router Alert. */
static __always_inline enum stack read_labels(const struct frame *frame, u32 *above, bool *alert)
{
	for (u32 i = 0; i < MAX_LABELS_ABOVE && ethertype_of(frame) == ETHERTYPE_MPLS; i++) {
		__be32 *entry = span(frame, ETH_HLEN + i * LABEL_SIZE, LABEL_SIZE);

		if (!entry || be32(*entry) >> 12 > LAST_POPPED_LABEL || be32(*entry) & BOTTOM_OF_STACK)
			break;
		*alert |= be32(*entry) >> 12 == ROUTER_ALERT;
		*above = i + 1;
	}
	return is_bier(frame, *above) ? STACK_OURS : STACK_FOREIGN;
}

/* A switch floods frames for other routers to us too, and a veth or a promiscuous NIC hands them over. */
static __always_inline bool is_addressed_to(const struct frame *frame, const struct port *port)
{
	u8 *mac = frame->data;

	if (!has_octets(frame, ETH_HLEN))
		return false;
	return mac_at(mac) == mac_at(port->mac) || mac[0] & 1 || port->role == ROLE_ORIGIN;
}

/* What a BIFT-id stands for. */
struct place {
	u32 sub_domain, si, words;
};

static __always_inline bool find_set(struct place *place, bool mpls, u32 bift_id)
{
#define X(index, is_mpls, base, sets, length)                             \
	if (mpls == is_mpls && bift_id - base < sets) {                   \
		*place = (struct place){ index, bift_id - base, length }; \
		return true;                                              \
	}
	FOR_EACH_SUB_DOMAIN(X)
#undef X
	return false;
}

static __always_inline u32 words_in(u32 sub_domain)
{
#define X(index, is_mpls, base, sets, length) \
	if (sub_domain == index)              \
		return length;
	FOR_EACH_SUB_DOMAIN(X)
#undef X
	return 0;
}

/* `label` and `second` are the header's first two words. */
static __always_inline enum drop check_header(bool mpls, u32 label, u32 second, u32 words)
{
	if (mpls && !(label & BOTTOM_OF_STACK))
		return DROP_NOT_BOTTOM_LABEL;
	if (mpls && second >> 28 != MPLS_NIBBLE)
		return DROP_BAD_NIBBLE;
	if (second >> 24 & 0xf)
		return DROP_BAD_VERSION;
	return 1u << (second >> 20 & 0xf) == 2 * words ? DROP_NONE : DROP_BSL_MISMATCH;
}

/* The same for a short BitString, in fewer steps and without a reason. */
static __always_inline bool is_sound(bool mpls, u32 label, u32 second, u32 words)
{
	u32 code = words == 1 ? 1 : words == 2 ? 2 : words == 4 ? 3 : 0;

	return mpls ? label & BOTTOM_OF_STACK && second >> 20 == (MPLS_NIBBLE << 8 | code) : (second >> 20 & 0xff) == code;
}

/* Starts c->packet afresh from the header. */
static __always_inline enum drop parse(const struct context *c, const struct frame *frame)
{
	volatile struct packet *packet = c->packet;
	struct bier *bier = span(frame, ETH_HLEN, BIER_FIXED);
	bool mpls = ethertype_of(frame) == ETHERTYPE_MPLS;
	struct place place;

	if (!bier)
		return DROP_TRUNCATED;

	u32 label = be32(bier->label), second = be32(bier->entropy);

	clear_packet(c);
	packet->mpls = mpls;
	packet->ttl = label;
	packet->entropy = second & MAX_ENTROPY;
	packet->proto = proto_of(bier);
	packet->bfir_id = be16(bier->bfir_id);
	packet->origin = c->port->role == ROLE_ORIGIN;
	if (!find_set(&place, mpls, label >> 12))
		return DROP_UNKNOWN_BIFT_ID;
	packet->sub_domain = place.sub_domain;
	packet->si = place.si;
	packet->words = place.words;

	enum drop reason = check_header(packet->mpls, label, second, words_of(packet));

	if (reason)
		return reason;
	if (frame->length < ETH_HLEN + header_size(packet))
		return DROP_TRUNCATED;
	return packet->ttl ? DROP_NONE : DROP_TTL_ZERO;
}

/* The For-Us test on the BitString of the header at `offset`, be that the outer or a BOB one. */
static __always_inline bool has_our_bit(const struct context *c, const struct frame *frame, u32 offset)
{
	const struct own_bit *own = &c->bank->own_bits[c->packet->sub_domain % MAX_SUB_DOMAINS];

	if (own->si != c->packet->si)
		return false;

	u8 *octet = span(frame, offset + BIER_FIXED + own->octet, 1);

	return octet && *octet & own->mask;
}
