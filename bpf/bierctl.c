/* The entry points. Each reads as the steps that a packet takes.
 *
 * XDP finishes every packet that it can: it drops, punts, redirects and broadcasts. A packet that
 * it cannot copy correctly it passes on untouched and uncounted, and the tc program on the same
 * port starts afresh with the same functions. So one program decides all about a packet, from one
 * bank of tables, whatever is swapped in the meantime. Only a tunnel's headers may be off by then.
 */
#define BPF_LICENSE Dual MIT/GPL

#include "egress.h"
#include "ingress.h"
#include "transit.h"

/* A core port, or bier0, where the agent's own probes arrive. */
int bierctl_core(struct xdp_md *xdp)
{
	struct frame frame = xdp_frame(xdp);
	struct context c;
	void *devmap;
	enum drop reason;

	if (is_tunnel(&frame)) {
		if (!enter(&c, xdp, xdp->ingress_ifindex) || !is_addressed_to(&frame, c.port) || c.port->role != ROLE_CORE)
			return XDP_PASS;
		if (!c.port->native || !ends_here(&c, &frame) || may_be_unfinished(&frame))
			return XDP_PASS;
		if ((reason = xdp_unwrap(&c, &frame))) {
			count_received(&c);
			return xdp_drop(&c, reason);
		}
	}

	int verdict = transit(xdp);

	if (verdict != XDP_ABORTED)
		return verdict;
	frame = xdp_frame(xdp);
	if (!is_bier(&frame, 0) || !enter(&c, xdp, xdp->ingress_ifindex) || !is_addressed_to(&frame, c.port))
		return XDP_PASS;
	if ((reason = receive(&c, &frame))) {
		refuse(&c, &frame, reason);
		return XDP_DROP;
	}
	if (!find_outlet(&c, frame.length - ETH_HLEN, false, &devmap))
		return XDP_PASS;
	commit(&c, &frame);
	return leave(&c, &frame, devmap, c.packet->group, false);
}

/* An edge port, or the far end of bier0, where the host's own multicast arrives. */
int bierctl_edge(struct xdp_md *xdp)
{
	struct frame frame = xdp_frame(xdp);
	struct context c;
	void *devmap;
	union channel key = {};
	bool bier = is_bier(&frame, 0);

	if (!(bier || read_flow_key(&frame, &key)) || !enter(&c, xdp, xdp->ingress_ifindex))
		return XDP_PASS;
	if (bier)
		return xdp_drop(&c, DROP_BIER_ON_EDGE);

	const struct flow *flow = find_flow(&c, &key);

	if (!flow || flow->parts > c.bank->native_sets || flow->for_us || was_decapsulated(&c, &frame))
		return XDP_PASS;
	if (c.port->role == ROLE_EDGE && (checksum_is_unfinished(&frame) || ip_ttl_expires(&frame, flow) || may_have_listener(&c, &frame, flow)))
		return XDP_PASS;

	u32 size = frame.length - ETH_HLEN + flow->size;

	if (size > c.bank->smallest_mtu || !plan_flow(&c, &frame, flow))
		return XDP_PASS;
	if (!find_outlet(&c, size, flow->parts > 1, &devmap) || !impose(xdp, flow))
		return XDP_PASS;
	frame = xdp_frame(xdp);
	if (c.port->role == ROLE_EDGE && flow->decrements)
		decrement_ip_ttl(&frame, ETH_HLEN + flow->size);
	commit_flow(&c, flow);
	return leave(&c, &frame, devmap, flow->id, flow->parts > 1);
}

/* Runs on each copy that XDP redirects, once its port is known. */
int bierctl_egress(struct xdp_md *xdp)
{
	struct frame frame = xdp_frame(xdp);
	struct context c;
	const struct decision *decision = (struct decision *)frame.data;

	if (!has_octets(&frame, BITSTRING_AT))
		return XDP_DROP;
	if (!(decision->mark & UNFINISHED))
		return XDP_PASS;
	if (!enter_bank(&c, xdp, decision->mark / IN_BANK_1 % 2, xdp->egress_ifindex))
		return XDP_DROP;
	/* After a broadcast that failed half way, a queue can hold frames of former tables, or of a former program. */
	if (unlikely(decision->stamp != c.bank->stamp))
		return xdp_drop(&c, DROP_STALE_COPY);
	return finish_plain(&c, &frame) ? XDP_PASS : finish_any(xdp, &c);
}

/* What bierctl_core passed on. */
int bierctl_tc_core(struct __sk_buff *skb)
{
	struct frame frame;
	struct context c;
	enum drop reason;
	u32 above = 0;

	if (tc_transit(skb))
		return TC_ACT_STOLEN;

	bool alert = false, tunnel = may_be_tunnel(skb);

	if (!(tunnel || may_be_bier(skb)) || !pull(skb, &frame))
		return TC_ACT_UNSPEC;

	bool foreign = tunnel ? !is_tunnel(&frame) : read_labels(&frame, &above, &alert) == STACK_FOREIGN;
	bool others = skb->protocol != be16(ETHERTYPE_BIER); /* may use this EtherType too */

	if (foreign && (tunnel || (others && !is_expired_echo(&frame, above))))
		return TC_ACT_UNSPEC;
	if (!enter(&c, skb, skb->ifindex) || !is_addressed_to(&frame, c.port))
		return TC_ACT_UNSPEC;
	if (foreign) {
		if (is_expired_echo(&frame, above))
			punt_foreign(&c, &frame, above);
		if (others)
			return TC_ACT_UNSPEC;
		count_received(&c);
		return tc_drop(&c, DROP_UNKNOWN_BIFT_ID);
	}
	if (tunnel && (c.port->role != ROLE_CORE || !ends_here(&c, &frame)))
		return TC_ACT_UNSPEC;
	if (!untag(skb, &frame))
		return tc_drop(&c, DROP_INTERNAL);
	if (tunnel && skb->gso_size)
		return send_to_be_parted(skb, &c);
	if (tunnel && (reason = tc_unwrap(skb, &c, &frame))) {
		count_received(&c);
		return tc_drop(&c, reason);
	}
	if (above && !pop_labels(skb, &frame, above))
		return tc_drop(&c, DROP_TRUNCATED);
	if ((reason = receive(&c, &frame))) {
		refuse(&c, &frame, reason);
		return TC_ACT_SHOT;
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
	union channel key = {};
	u32 above = 0;
	bool alert = false, bier = may_be_bier(skb), tunnel = may_be_tunnel(skb);

	if (!(bier || tunnel || may_be_flow(skb)) || !pull(skb, &frame) || !enter(&c, skb, skb->ifindex))
		return TC_ACT_UNSPEC;
	if (skb->protocol == be16(ETHERTYPE_MPLS) && read_labels(&frame, &above, &alert) == STACK_FOREIGN)
		return TC_ACT_UNSPEC;
	if (bier || (tunnel && is_tunnel(&frame) && ends_here(&c, &frame)))
		return !bier && was_parted(skb, &c) ? TC_ACT_STOLEN : tc_drop(&c, DROP_BIER_ON_EDGE);
	if (!may_be_flow(skb) || !read_flow_key(&frame, &key))
		return TC_ACT_UNSPEC;
	if (is_control_group(&c, &key))
		return tc_drop(&c, DROP_REPORT_ON_EDGE);

	const struct flow *flow = find_flow(&c, &key);

	if (!flow)
		return c.port->role == ROLE_HOST ? tc_drop(&c, DROP_NO_FLOW) : TC_ACT_UNSPEC;
	if (was_decapsulated(&c, &frame)) {
		count_drop(&c, DROP_ALREADY_DECAPSULATED);
		return TC_ACT_UNSPEC;
	}
	if (!untag(skb, &frame))
		return tc_drop(&c, DROP_INTERNAL);
	if (c.port->role == ROLE_EDGE)
		return send_through_bier0(skb, &c, &frame, flow);
	return impose_each_set(skb, &c, &frame, flow);
}

/* bier0's MTU leaves room for a header that a probe already has, so large probes go around it. */
int bierctl_probe(struct __sk_buff *skb)
{
	struct context c;

	if (!may_be_bier(skb) || !enter(&c, skb, skb->ifindex) || skb->len - ETH_HLEN <= c.bank->bier0_mtu)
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
