/* The yardsticks: programs that read nothing of a packet. */
#include "layout.h"

#define map(fd) ((void *)bpf_pseudo_fd(BPF_PSEUDO_MAP_FD, fd))

int drop(struct xdp_md *xdp) { return XDP_DROP; }
int pass(struct xdp_md *xdp) { return XDP_PASS; }
int to_1(struct xdp_md *xdp) { return bpf_redirect_map(map(TO_1), 0, 0); }
int hooked(struct xdp_md *xdp) { return bpf_redirect_map(map(HOOKED), 0, 0); }
int egress(struct xdp_md *xdp) { return XDP_PASS; }
int to_2(struct xdp_md *xdp) { return bpf_redirect_map(map(TO_2), 0, BPF_F_BROADCAST); }
int to_4(struct xdp_md *xdp) { return bpf_redirect_map(map(TO_4), 0, BPF_F_BROADCAST); }
int to_16(struct xdp_md *xdp) { return bpf_redirect_map(map(TO_16), 0, BPF_F_BROADCAST); }

int sink(struct xdp_md *xdp)
{
	u32 ifindex = xdp->ingress_ifindex;
	u64 *count = bpf_map_lookup_elem(map(ARRIVED), &ifindex);

	if (count)
		++*count;
	return XDP_DROP;
}

/* Goes round the sets of ports of a mix of BitStrings, and so has the same cache misses in the kernel. */
static __always_inline int rotate(void *sets, u64 flags)
{
	u32 zero = 0, *turn = bpf_map_lookup_elem(map(TURN), &zero);

	if (!turn)
		return XDP_DROP;
	*turn = (*turn + 1) % MIX;

	void *ports = bpf_map_lookup_elem(sets, turn);

	return ports ? bpf_redirect_map(ports, 0, flags) : XDP_DROP;
}

int round_1(struct xdp_md *xdp) { return rotate(map(ROUND_1), 0); }
int round_2(struct xdp_md *xdp) { return rotate(map(ROUND_2), BPF_F_BROADCAST); }
int round_4(struct xdp_md *xdp) { return rotate(map(ROUND_4), BPF_F_BROADCAST); }
int round_16(struct xdp_md *xdp) { return rotate(map(ROUND_16), BPF_F_BROADCAST); }
