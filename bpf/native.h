/* Replication in native XDP: the receiving program's side. egress.h has the other.
 *
 * XDP can clone only by broadcasting over a devmap, so the agent keeps a devmap for each set of
 * ports that packets ask for, with each port in it as often as it gets a copy. The receiving
 * program leaves its decision in the frame, and the egress program turns each clone into a copy.
 *
 * A single copy is finished at once, but goes through a devmap too. A device's bulk queue runs the
 * egress program of its first frame on all of them, so all frames for one port must name the same, or none.
 */
#pragma once

#include "flow.h"
#include "tunnel.h"

/* It stands where the MAC addresses were. The number of the BIFT stands in for the label. */
struct decision {
	u32 number; /* tells the clones of one packet from those of the next */
	u16 stamp;  /* of the bank that it was made from */
	u8 mark;
	u8 si;
	u32 detail; /* the group of a packet that is delivered, or the id of a flow with several sets */
};
_Static_assert(sizeof(struct decision) == ETHERTYPE_AT, "it must fit where the MAC addresses were");

#define UNFINISHED 1 /* the group bit of the source MAC address, which no finished frame has */
#define IN_BANK_1 2
#define ONE_SET 4 /* with this or the next, the egress program of release 0.1 finds no bank, and drops the frame */
#define SEVERAL_SETS 8
#define SUB_DOMAIN_SHIFT 4
#define MEASURED (1u << 31) /* in the label, above the number of the BIFT */

/* What the copies of a packet have in common. */
struct route {
	struct place place;
	u32 bift, ttl, tally;
	u32 number; /* of a broadcast */
};

static __always_inline int xdp_drop(const struct context *c, enum drop reason)
{
	count_drop(c, reason);
	return XDP_DROP;
}

/* Checks a tunnel's datagram, and leaves the frame as it would have come over a link. */
static __always_inline enum drop xdp_unwrap(const struct context *c, const struct frame *frame)
{
	u32 end = 0;
	enum drop reason = check_tunnel(c, frame, &end);

	if (reason)
		return reason;
	if (!has_valid_checksum(c, frame, end))
		return DROP_TUNNEL_CHECKSUM;

	u32 *eth = span(frame, 0, ETH_HLEN + OUTER);

	if (!eth)
		return DROP_TRUNCATED;
	for (u32 i = 0; i < ETHERTYPE_AT / 4; i++)
		eth[OUTER / 4 + i] = eth[i];
	*(__be16 *)(eth + (OUTER + ETHERTYPE_AT) / 4) = be16(ETHERTYPE_MPLS);
	if ((end < frame->length && bpf_xdp_adjust_tail(frame->ctx, end - frame->length)) || bpf_xdp_adjust_head(frame->ctx, OUTER))
		return DROP_INTERNAL;
	return DROP_NONE;
}

/* Can XDP send every copy of a BIER packet of this size? The kernel would skip a bad port in silence. */
static __always_inline bool is_native(const struct context *c, u64 ways, u32 size)
{
	return c->port->native && !(ways & WAY_SLOW) && size <= c->bank->native_mtu;
}

/* If the devmap is not there, the agent is asked for it, once. Until then tc makes the copies. */
static __always_inline void *find_ports(const struct context *c, u64 neighbors, u64 deliver)
{
	u64 rest = deliver | (u64)c->bank->port_set_generation << 48; /* of a struct port_set */
	u32 slot = (neighbors + rest * MIX_A) * DE_BRUIJN >> (64 - PORT_SET_SLOT_BITS);

	/* Two arrays are much quicker than a hash of maps. bierctl/kernel/port_sets.py computes the same slot. */
	rolled for (u64 probe = 0; probe < PORT_SET_PROBES; probe++, slot++) {
		const u64 *key = lookup(MAP_PORT_SET_KEYS, &slot);

		if (key && key[0] == neighbors && key[1] == rest)
			return lookup(MAP_PORT_SETS, &slot);
	}

	u64 ports[] = { neighbors, rest };
	u8 one = 1;

	if (!lookup(MAP_WANTED, ports) && !bpf_map_update_elem(map_pointer(MAP_WANTED), ports, &one, BPF_NOEXIST))
		bpf_ringbuf_output(map_pointer(MAP_DOORBELL), &one, sizeof(one), 0);
	return NULL;
}

/* Whether XDP can finish c->packet. `devmap` is left NULL unless that takes a broadcast. */
static __always_inline bool find_outlet(const struct context *c, u32 size, bool several_sets, void **devmap)
{
	volatile struct packet *packet = c->packet;
	u64 deliver = packet->deliver;

	*devmap = NULL;
	if (!packet->copies && !deliver)
		return size <= c->bank->linear_mtu;
	if (!is_native(c, packet->ways, size) || packet->copies > MAX_NATIVE_COPIES)
		return false;
	/* Only tc knows which port a packet of our own came from, and must not go back to. */
	if (deliver && (deliver & ~c->bank->native_deliveries || size > c->bank->delivery_mtu || packet->origin))
		return false;
	if (!deliver && packet->copies == 1 && !several_sets)
		return true;
	return (*devmap = find_ports(c, packet->neighbors, deliver));
}

/* Fails, with the frame untouched, if the driver leaves too little headroom for a long BitString and a tunnel. */
static __always_inline bool impose(struct xdp_md *xdp, const struct flow *flow)
{
	if (bpf_xdp_adjust_head(xdp, -(int)(flow->size + OUTER)))
		return false;
	if (OUTER)
		bpf_xdp_adjust_head(xdp, OUTER);

	struct frame frame = xdp_frame(xdp);

#define X(length, map)                                                                       \
	if (words_of(flow) == length && has_octets(&frame, BITSTRING_AT + 8 * length)) {     \
		*(u16 *)(frame.data + ETHERTYPE_AT) = *(const u16 *)flow->ethertype;         \
		*(u32 *)(frame.data + ETH_HLEN) = *(const u32 *)flow->header;                \
		for (u32 i = 0; i <= length; i++)                                            \
			((u64 *)(frame.data + ETH_HLEN + LABEL_SIZE))[i] =                   \
				((const volatile u64 *)(flow->header + LABEL_SIZE))[i];      \
	}
	FOR_EACH_BSL(X)
#undef X
	return true;
}

static __always_inline bool mask_in_place(const struct frame *frame, const struct route *route, u32 neighbor)
{
	u32 key = route->bift;

#define X(length, map)                                                                        \
	if (words_of(&route->place) == length) {                                              \
		u64 *bift = lookup(map, &key), *bits = (u64 *)(frame->data + BITSTRING_AT);   \
		if (!bift || !has_octets(frame, BITSTRING_AT + 8 * length))                   \
			return false;                                                         \
		mask_words(bits, bits, bift, neighbor, length);                               \
		return true;                                                                  \
	}
	FOR_EACH_BSL(X)
#undef X
	return false;
}

/* Leaves the sum of the BIER packet in c->cpu->sum. The clones of a broadcast differ only in their headers. */
static __always_inline void add_up_copy(const struct context *c, const struct frame *frame, const struct route *route)
{
	u32 payload_at = ETH_HLEN + header_size(&route->place);

	if (!route->number || route->number != c->cpu->summed) {
		add_up(frame, payload_at, frame->length, 0);
		c->cpu->payload_sum = c->cpu->sum;
		c->cpu->summed = route->number;
	}
	add_up(frame, ETH_HLEN, payload_at, c->cpu->payload_sum);
}

/* Puts a tunnel's headers before the BIER header. Returns where the frame now starts. */
static __always_inline u8 *xdp_wrap(const struct context *c, const struct frame *frame, const struct route *route,
				    const struct neighbor *neighbor)
{
	if (TUNNEL_VERSION == 6)
		add_up_copy(c, frame, route);
	if (bpf_xdp_adjust_head(frame->ctx, -(int)OUTER))
		return NULL;

	struct frame grown = xdp_frame(frame->ctx);

	if (!has_octets(&grown, ETH_HLEN + OUTER + BIER_FIXED))
		return NULL;
	*(__be16 *)(grown.data + ETHERTYPE_AT) = be16(OUTER_ETHERTYPE);
	write_outer((u32 *)(grown.data + ETH_HLEN), neighbor, (struct bier *)(grown.data + ETH_HLEN + OUTER),
		    frame->length - ETH_HLEN, c->cpu->sum);
	return grown.data;
}

/* All that makes a frame one neighbour's, once it has that neighbour's bits. */
static __always_inline bool finish_copy(const struct context *c, const struct frame *frame, const struct route *route,
					u64 slot, const bool may_tunnel)
{
	const struct neighbor *neighbor = &c->bank->neighbors[slot];
	u8 *eth = frame->data;

	if (!has_octets(frame, ETH_HLEN + LABEL_SIZE))
		return false;

	__be32 *label = (__be32 *)(eth + ETH_HLEN);

	*label = relabel(*label, neighbor, route->place.sub_domain, route->place.si, route->ttl);
	if (TUNNEL_VERSION && may_tunnel && neighbor->way & WAY_TUNNEL && !(eth = xdp_wrap(c, frame, route, neighbor)))
		return false;
	*(u64 *)eth = *(u64 *)neighbor->macs;
	*(u32 *)(eth + 8) = *(u32 *)(neighbor->macs + 8);
	count_copy(c, route->tally, slot);
	return true;
}

static __always_inline int redirect(const struct context *c, const struct frame *frame, const struct route *route,
				    u64 neighbor)
{
	u64 slot = below(neighbor, ROOM), entry = c->bank->index * NEIGHBOR_SLOTS + slot;

	c->cpu->counters.by_xdp++;
	if (bpf_redirect_map(map_pointer(MAP_NEIGHBOR_PORTS), entry, XDP_DROP) != XDP_REDIRECT) {
		count_lost(c, route->tally, DROP_TRANSMIT_FAILED);
		return XDP_DROP;
	}
	return finish_copy(c, frame, route, slot, true) ? XDP_REDIRECT : xdp_drop(c, DROP_INTERNAL);
}

static __always_inline int broadcast(const struct context *c, const struct frame *frame, void *devmap,
				     const struct route *route, u32 detail, bool several_sets)
{
	struct decision *decision = (struct decision *)frame->data;
	__be32 *label = (__be32 *)(frame->data + ETH_HLEN);
	u32 mark = UNFINISHED | c->bank->index * IN_BANK_1 | (several_sets ? SEVERAL_SETS : ONE_SET);

	if (!has_octets(frame, ETH_HLEN + LABEL_SIZE))
		return xdp_drop(c, DROP_INTERNAL);
	*decision = (struct decision){ ++c->cpu->number, c->bank->stamp, mark | route->place.sub_domain << SUB_DOMAIN_SHIFT,
				       route->place.si, detail };
	*label = be32((route->tally ? MEASURED : 0) | route->bift << 12 | (be32(*label) & 0xf00) | route->ttl);
	c->cpu->counters.by_xdp++;
	return bpf_redirect_map(devmap, 0, BPF_F_BROADCAST);
}

static __always_inline int leave(const struct context *c, const struct frame *frame, void *devmap, u32 detail,
				 bool several_sets)
{
	volatile struct packet *packet = c->packet;
	struct route route = { { packet->sub_domain, packet->si, packet->words }, packet->bift, outgoing_ttl(packet), packet->tally };

	if (devmap)
		return broadcast(c, frame, devmap, &route, detail, several_sets);
	if (!packet->copies)
		return XDP_DROP;
	if (!mask_in_place(frame, &route, packet->last_neighbor))
		return xdp_drop(c, DROP_INTERNAL);
	return redirect(c, frame, &route, packet->last_neighbor);
}
