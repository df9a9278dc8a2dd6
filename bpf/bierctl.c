/* The entry points. Each reads as the steps that a packet takes.
 *
 * XDP finishes every packet that it can: it drops, punts, redirects and broadcasts. A packet that
 * it cannot copy correctly it passes on untouched and uncounted, and the tc program on the same
 * port starts afresh with the same functions. So one program decides all about a packet, from one
 * bank of tables, whatever is swapped in the meantime.
 */
#define BPF_LICENSE Dual MIT/GPL

#include "tc.h"
#include "transit.h"

/* A core port, or bier0, where the agent's own probes arrive. */
int bierctl_core(struct xdp_md *xdp)
{
	struct frame frame = xdp_frame(xdp);
	struct context c;
	struct outlet outlet;

	if (!is_bier(&frame, 0) || !enter(&c, xdp->ingress_ifindex) || !is_addressed_to(&frame, c.port))
		return XDP_PASS;

	int verdict = transit(&c, &frame);

	if (verdict != XDP_ABORTED)
		return verdict;

	enum drop reason = receive(&c, &frame);

	if (reason) {
		count_received(&c);
		return xdp_drop(&c, reason);
	}
	if (!find_outlet(&c, frame.length - ETH_HLEN, &outlet))
		return XDP_PASS;
	commit(&c, &frame);
	return leave(&c, &frame, &outlet);
}

/* An edge port, or the far end of bier0, where the host's own multicast arrives. */
int bierctl_edge(struct xdp_md *xdp)
{
	struct frame frame = xdp_frame(xdp);
	struct context c;
	struct outlet outlet;
	struct flow_key key = {};
	bool bier = is_bier(&frame, 0);

	if (!(bier || read_flow_key(&frame, &key)) || !enter(&c, xdp->ingress_ifindex))
		return XDP_PASS;
	if (bier)
		return xdp_drop(&c, DROP_BIER_ON_EDGE);

	struct flow *flow = find_flow(&c, &key);

	if (!flow || flow->parts > 1 || flow->for_us || was_decapsulated(&c, &frame))
		return XDP_PASS;
	if (c.port->role == ROLE_EDGE && checksum_is_unfinished(&frame))
		return XDP_PASS;
	if (!plan_flow(&c, flow) || !find_outlet(&c, frame.length - ETH_HLEN + flow->size, &outlet))
		return XDP_PASS;
	if (!impose(xdp, &c, flow))
		return XDP_PASS;
	frame = xdp_frame(xdp);
	count_imposed(&c, flow);
	count_unrouted(&c);
	return leave(&c, &frame, &outlet);
}

/* Runs on each copy that XDP redirects, once its port is known. */
int bierctl_egress(struct xdp_md *xdp)
{
	struct frame frame = xdp_frame(xdp);
	struct decision decision;
	struct context c;

	if (!read_decision(&frame, &decision))
		return XDP_DROP;
	if (!(decision.mark & UNFINISHED))
		return XDP_PASS;
	if (!enter_bank(&c, decision.mark >> 1, xdp->egress_ifindex))
		return XDP_DROP;
	if (c.port->role == ROLE_CORE)
		return finish_copy(&c, &frame, &decision, c.port->neighbor % MAX_NEIGHBORS, false);
	return finish_delivery(xdp, &c, &decision);
}

/* What bierctl_core passed on. */
int bierctl_tc_core(struct __sk_buff *skb)
{
	struct frame frame;
	struct context c;
	u32 above = 0;
	bool alert = false;

	if (!may_be_bier(skb) || !pull(skb, &frame))
		return TC_ACT_UNSPEC;

	enum stack stack = read_labels(&frame, &above, &alert);
	bool mpls = skb->protocol == be16(ETHERTYPE_MPLS);

	if (stack == STACK_FOREIGN && mpls && !is_expired_echo(&frame, above))
		return TC_ACT_UNSPEC;
	if (!enter(&c, skb->ifindex) || !is_addressed_to(&frame, c.port))
		return TC_ACT_UNSPEC;
	if (stack == STACK_FOREIGN) {
		if (is_expired_echo(&frame, above))
			punt_foreign(&c, &frame, above);
		if (mpls)
			return TC_ACT_UNSPEC;
		count_received(&c);
		return tc_drop(&c, DROP_UNKNOWN_BIFT_ID);
	}
	if (above && !pop_labels(skb, &frame, above))
		return tc_drop(&c, DROP_TRUNCATED);

	enum drop reason = receive(&c, &frame);

	if (reason) {
		count_received(&c);
		return tc_drop(&c, reason);
	}
	c.packet->alert = alert;
	commit(&c, &frame);
	if (!save_header(skb, &c))
		return tc_drop(&c, DROP_INTERNAL);
	send_copies(skb, &c);
	deliver(skb, &c);
	return TC_ACT_STOLEN;
}

/* What bierctl_edge passed on. */
int bierctl_tc_edge(struct __sk_buff *skb)
{
	struct frame frame;
	struct context c;
	struct flow_key key = {};
	u32 above = 0;
	bool alert = false, bier = may_be_bier(skb);

	if (!(bier || may_be_flow(skb)) || !pull(skb, &frame))
		return TC_ACT_UNSPEC;
	if (skb->protocol == be16(ETHERTYPE_MPLS) && read_labels(&frame, &above, &alert) == STACK_FOREIGN)
		return TC_ACT_UNSPEC;
	if (!(bier || read_flow_key(&frame, &key)) || !enter(&c, skb->ifindex))
		return TC_ACT_UNSPEC;
	if (bier)
		return tc_drop(&c, DROP_BIER_ON_EDGE);

	struct flow *flow = find_flow(&c, &key);

	if (!flow)
		return c.port->role == ROLE_HOST ? tc_drop(&c, DROP_NO_FLOW) : TC_ACT_UNSPEC;
	if (was_decapsulated(&c, &frame))
		return tc_drop(&c, DROP_ALREADY_DECAPSULATED);
	if (c.port->role == ROLE_EDGE)
		return send_through_bier0(skb, &c, flow);
	return impose_each_set(skb, &c, &key, flow);
}

/* bier0's MTU leaves room for a header that a probe already has, so large probes go around it. */
int bierctl_probe(struct __sk_buff *skb)
{
	struct context c;

	if (!may_be_bier(skb) || !enter(&c, skb->ifindex) || skb->len - ETH_HLEN <= c.bank->bier0_mtu)
		return TC_ACT_UNSPEC;
	return bpf_redirect(c.bank->bier0, BPF_F_INGRESS);
}

/* The filter of the agent's UDP socket: junk must not fill the buffer that replies need. */
int bierctl_udp(struct __sk_buff *skb)
{
	u8 message[OAM_PEEK] = {};
	u32 zero = 0;

	if (!bpf_skb_load_bytes(skb, UDP_HLEN, message, sizeof(message)) && is_solicited(message))
		return skb->len;
	if (within_rate(UDP_RATE_SLOT))
		return skb->len;

	struct cpu *cpu = lookup(MAP_CPU, &zero);

	if (cpu)
		cpu->counters.drops[DROP_UDP_RATE_LIMIT]++;
	return 0;
}
