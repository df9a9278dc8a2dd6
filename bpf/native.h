/* Replication in native XDP.
 *
 * XDP can clone only by broadcasting over a devmap, so the agent keeps a devmap for each set of
 * ports that packets ask for. The receiving program leaves its decision where the MAC addresses
 * were, and the egress program turns each clone into its neighbour's copy.
 *
 * A single copy is finished at once, but goes through a devmap too. A device's bulk queue runs the
 * egress program of its first frame on all of them, so every frame that we redirect must name the same.
 */
#pragma once

#include "flow.h"

struct decision {
	u32 group;
	u8 sub_domain, si;
	u8 mark; /* UNFINISHED, plus twice the bank */
	u8 words;
	u32 bift_and_ttl;
};
#define UNFINISHED 1 /* the group bit of the source MAC address, which no finished frame has */
_Static_assert(sizeof(struct decision) == ETHERTYPE_AT, "it must fit where the MAC addresses were");

struct outlet {
	void *devmap; /* NULL unless there are several copies */
};

static __always_inline struct frame xdp_frame(struct xdp_md *xdp)
{
	u8 *data = (u8 *)(long)xdp->data, *end = (u8 *)(long)xdp->data_end;

	return (struct frame){ data, end, end - data, xdp, true };
}

static __always_inline int xdp_drop(const struct context *c, enum drop reason)
{
	count_drop(c, reason);
	return XDP_DROP;
}

/* Asks the agent, once, for the devmap of a set of ports. Until it is there, tc makes the copies. */
static __always_inline void want(struct port_set *ports)
{
	u8 one = 1;

	if (!lookup(MAP_WANTED, ports) && !bpf_map_update_elem(map_pointer(MAP_WANTED), ports, &one, BPF_NOEXIST))
		bpf_ringbuf_output(map_pointer(MAP_DOORBELL), &one, sizeof(one), 0);
}

/* Can XDP send every copy of a BIER packet of this size? The kernel would skip a bad port in silence. */
static __always_inline bool find_ports(const struct context *c, u64 neighbors, bool deliver, u32 size,
				       struct outlet *outlet)
{
	outlet->devmap = NULL;
	if (!c->port->native || neighbors & ~c->bank->native_neighbors || size > c->bank->native_mtu)
		return false;
	if (!deliver && !(neighbors & (neighbors - 1)))
		return true;

	struct port_set ports = { neighbors, deliver, c->bank->port_set_generation };

	outlet->devmap = lookup(MAP_PORT_SETS, &ports);
	if (!outlet->devmap)
		want(&ports);
	return outlet->devmap;
}

static __always_inline bool find_outlet(const struct context *c, u32 size, struct outlet *outlet)
{
	u64 neighbors = c->packet->neighbors;
	bool deliver = c->packet->deliver;

	outlet->devmap = NULL;
	if (!neighbors && !deliver)
		return size <= c->bank->linear_mtu;
	/* Only tc knows which port a packet of our own came from, and must not go back to. */
	if (deliver && (size > c->bank->delivery_mtu || c->packet->origin))
		return false;
	return find_ports(c, neighbors, deliver, size, outlet);
}

/* Fails, with the frame untouched, if the driver leaves too little headroom for a long BitString. */
static __always_inline bool impose(struct xdp_md *xdp, const struct context *c, const struct flow *flow)
{
	if (bpf_xdp_adjust_head(xdp, -(int)flow->size))
		return false;
	bpf_xdp_store_bytes(xdp, ETHERTYPE_AT, (void *)&flow->ethertype, 2);
	bpf_xdp_store_bytes(xdp, ETH_HLEN, (void *)flow->header, header_length(flow->size));
	return true;
}

static __always_inline bool read_decision(const struct frame *frame, struct decision *decision)
{
	struct decision *left = span(frame, 0, sizeof(*left));

	if (left)
		*decision = *left;
	return left;
}

static __always_inline bool mask_in_place(const struct frame *frame, const struct decision *decision, u32 neighbor)
{
	u32 key = decision->bift_and_ttl >> 8;

#define X(length, map)                                                                 \
	if (words_of(decision) == length) {                                            \
		u64 *bift = lookup(map, &key), *bits = span(frame, BITSTRING_AT, 8 * length); \
		if (!bift || !bits)                                                    \
			return false;                                                  \
		mask_words(bits, bits, bift, neighbor, length);                        \
		return true;                                                           \
	}
	FOR_EACH_BSL(X)
#undef X
	return false;
}

/* A `whole` copy takes all the bits. */
static __always_inline int finish_copy(const struct context *c, const struct frame *frame,
				       const struct decision *decision, u32 slot, const bool whole)
{
	const struct neighbor *neighbor = &c->bank->neighbors[slot];

	if (!whole && !mask_in_place(frame, decision, slot))
		return xdp_drop(c, DROP_INTERNAL);

	u8 *eth = span(frame, 0, ETH_HLEN + LABEL_SIZE);

	if (!eth)
		return xdp_drop(c, DROP_INTERNAL);

	__be32 *label = (__be32 *)(eth + ETH_HLEN);

	*label = relabel(*label, neighbor, decision->sub_domain, decision->si, (u8)decision->bift_and_ttl);
	*(u64 *)eth = *(u64 *)neighbor->macs;
	*(u32 *)(eth + 8) = *(u32 *)(neighbor->macs + 8);
	c->cpu->counters.copies[slot]++;
	return XDP_PASS;
}

static __always_inline struct decision decide(const struct context *c, struct place place, u32 bift, u8 ttl)
{
	return (struct decision){
		.sub_domain = place.sub_domain,
		.si = place.si,
		.mark = UNFINISHED | c->bank->index << 1,
		.words = place.words,
		.bift_and_ttl = bift << 8 | ttl,
	};
}

/* `only` is the neighbour of a single copy. */
static __always_inline int redirect(const struct context *c, const struct frame *frame, const struct outlet *outlet,
				    const struct decision *decision, u64 only, const bool whole)
{
	c->cpu->counters.by_xdp++;
	if (outlet->devmap) {
		struct decision *left = span(frame, 0, sizeof(*left));

		if (!left)
			return xdp_drop(c, DROP_INTERNAL);
		*left = *decision;
		return bpf_redirect_map(outlet->devmap, 0, BPF_F_BROADCAST);
	}

	u64 slot = below(only, MAX_NEIGHBORS), entry = c->bank->index * MAX_NEIGHBORS + slot;

	if (bpf_redirect_map(map_pointer(MAP_NEIGHBOR_PORTS), entry, XDP_DROP) != XDP_REDIRECT)
		return xdp_drop(c, DROP_TRANSMIT_FAILED);
	return finish_copy(c, frame, decision, slot, whole) == XDP_PASS ? XDP_REDIRECT : XDP_DROP;
}

static __always_inline int leave(const struct context *c, const struct frame *frame, const struct outlet *outlet)
{
	volatile struct packet *packet = c->packet;

	if (!packet->neighbors && !packet->deliver)
		return XDP_DROP;

	struct place place = { packet->sub_domain, packet->si, packet->words };
	struct decision decision = decide(c, place, packet->bift, outgoing_ttl(packet));

	decision.group = packet->group;
	return redirect(c, frame, outlet, &decision, packet->last_neighbor, false);
}

static __always_inline int finish_delivery(struct xdp_md *xdp, const struct context *c, const struct decision *decision)
{
	struct frame frame = xdp_frame(xdp);
	struct bier *bier = span(&frame, ETH_HLEN, BIER_FIXED);
	u32 proto = bier ? proto_of(bier) : 0;

	if (bpf_xdp_adjust_head(xdp, header_size(decision)))
		return xdp_drop(c, DROP_INTERNAL);
	frame = xdp_frame(xdp);

	u8 *eth = span(&frame, 0, ETH_HLEN);

	if (!eth)
		return xdp_drop(c, DROP_INTERNAL);
	write_delivery_header(eth, c->port, proto, decision->group);
	return XDP_PASS;
}
