/* The test bed's own programs, and the yardsticks, which read nothing of a packet.
 * bench/bed.py names the maps in layout.h, and appends one line for each yardstick. */
#include "layout.h"

#define map(fd) ((void *)bpf_pseudo_fd(BPF_PSEUDO_MAP_FD, fd))
#define only_value(fd) ((void *)bpf_pseudo_fd(BPF_PSEUDO_MAP_VALUE, fd))
#define LANE_AT 10 /* the last two octets of the source MAC address */
#define MPLS __builtin_bswap16(0x8847)
#define IPV4 __builtin_bswap16(0x0800)
#define UDP 17
#define PROTO_AT 23
#define PROTO_IPV4 4
#define BITSTRING_AT 26
#define TC_ACT_STOLEN 4

int pass(struct xdp_md *xdp) { return XDP_PASS; }
int egress(struct xdp_md *xdp) { return XDP_PASS; }

static __always_inline int count(struct xdp_md *xdp)
{
	u32 ifindex = xdp->ingress_ifindex;
	u64 *arrived = bpf_map_lookup_elem(map(ARRIVED), &ifindex);

	if (arrived)
		++*arrived;
	return XDP_DROP;
}

int sink(struct xdp_md *xdp) { return count(xdp); }

/* For a port that also carries the router's own IGMP, MLD or OAM. */
int data_sink(struct xdp_md *xdp)
{
	u8 *data = (u8 *)(long)xdp->data;

	if (data + PROTO_AT + 1 > (u8 *)(long)xdp->data_end)
		return XDP_DROP;
	if (*(u16 *)(data + 12) == MPLS)
		return (data[PROTO_AT] & 0x3f) == PROTO_IPV4 ? count(xdp) : XDP_DROP;
	return data[*(u16 *)(data + 12) == IPV4 ? 23 : 20] == UDP ? count(xdp) : XDP_DROP;
}

/* A lane is a devmap that holds one port many times, so that the port's peer finds them all in one poll. */
int multiply(struct xdp_md *xdp)
{
	u8 *data = (u8 *)(long)xdp->data;

	if (data + LANE_AT + 2 > (u8 *)(long)xdp->data_end)
		return XDP_DROP;

	u32 lane = *(u16 *)(data + LANE_AT);
	void *ports = bpf_map_lookup_elem(map(LANES), &lane);

	return ports ? bpf_redirect_map(ports, 0, BPF_F_BROADCAST) : XDP_DROP;
}

struct mix {
	u64 turn;
	u64 bitstrings[MIX][4];
};

/* On a lane's way out: gives each frame of a poll the next BitString of a mix. */
int vary(struct xdp_md *xdp)
{
	u8 *data = (u8 *)(long)xdp->data;

	if (data + BITSTRING_AT + 32 > (u8 *)(long)xdp->data_end)
		return XDP_DROP;

	u32 lane = *(u16 *)(data + LANE_AT);
	struct mix *mix = bpf_map_lookup_elem(map(MIXES), &lane);

	if (!mix)
		return XDP_DROP;

	u64 turn = mix->turn;

	if (turn >= MIX)
		turn = 0;
	mix->turn = turn + 1;
	for (u32 i = 0; i < 4; i++)
		((u64 *)(data + BITSTRING_AT))[i] = mix->bitstrings[turn][i];
	return XDP_PASS;
}

static __always_inline int drop(struct xdp_md *xdp) { return XDP_DROP; }

#define redirect(xdp, ports, flags) bpf_redirect_map(map(ports), 0, flags)

/* Goes round the sets of ports of a mix of BitStrings, and so has the same cache misses in the kernel. */
static __always_inline int go_round(void *sets, u32 *turn, u64 flags)
{
	void *ports = bpf_map_lookup_elem(sets, turn);

	*turn = *turn == MIX - 1 ? 0 : *turn + 1;
	return ports ? bpf_redirect_map(ports, 0, flags) : XDP_DROP;
}

#define rotate(xdp, sets, turn, flags) go_round(map(sets), only_value(turn), flags)

#define clone(skb, ...)                                         \
	({                                                      \
		const u32 ports[] = { __VA_ARGS__ };            \
		_Pragma("unroll")                               \
		for (u32 i = 0; i < sizeof(ports) / 4; i++)     \
			bpf_clone_redirect(skb, ports[i], 0);   \
		TC_ACT_STOLEN;                                  \
	})
