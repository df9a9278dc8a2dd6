/* The filters of the sockets on which the agent hears IGMP and MLD. They see a packet from its IP header on.
 *
 * An edge port faces strangers, so each has a rate limit of its own. Hellos have another, and a socket
 * of their own, so that a flood of reports never makes a router seem gone.
 */
#define BPF_LICENSE Dual MIT/GPL

#include "layout.h" /* written by bierctl/kernel/report_sockets.py */

#define PACKET_OTHERHOST 3
#define IPPROTO_HOPOPTS 0
#define IPPROTO_IGMP 2
#define IPPROTO_ICMPV6 58
#define IPPROTO_EXPERIMENT 253
#define IPV6_HLEN 40

/* A leaky bucket, kept as the time at which it will be empty. Times are in nanoseconds. */
struct bucket {
	u64 interval, depth, empty_at, refused;
};

static __always_inline u8 octet(struct __sk_buff *skb, u32 at)
{
	u8 value = 0xff;

	bpf_skb_load_bytes(skb, at, &value, 1);
	return value;
}

/* CPUs that race here let a few more packets through, which is cheaper than a lock. */
static __always_inline int admit(struct __sk_buff *skb, u32 hellos, u64 cost)
{
	u32 key[2] = { skb->ifindex, hellos };
	struct bucket *bucket = bpf_map_lookup_elem((void *)bpf_pseudo_fd(BPF_PSEUDO_MAP_FD, MAP_BUCKETS), key);

	if (!bucket || skb->pkt_type == PACKET_OTHERHOST)
		return 0;

	u64 now = bpf_ktime_get_ns(), next = (bucket->empty_at > now ? bucket->empty_at : now) + cost * bucket->interval;

	if (next - now > bucket->depth) {
		__sync_fetch_and_add(&bucket->refused, 1);
		return 0;
	}
	bucket->empty_at = next;
	return skb->len;
}

/* As many records as a report of this length can hold, for that is the work which it makes. */
static __always_inline u32 records_in(u32 length, const u32 headers, const u32 record)
{
	return length < headers + record ? 1 : (length - headers) / record;
}

static __always_inline bool is_mld(struct __sk_buff *skb)
{
	u32 next = octet(skb, 6), at = IPV6_HLEN;

	if (next == IPPROTO_HOPOPTS) {
		next = octet(skb, at);
		at += 8 + 8 * octet(skb, at + 1);
	}
	if (next != IPPROTO_ICMPV6)
		return false;

	u8 type = octet(skb, at);

	return (type >= 130 && type <= 132) || type == 143 || type == 152;
}

int bierctl_reports(struct __sk_buff *skb)
{
	if (octet(skb, 0) >> 4 == 6)
		return is_mld(skb) ? admit(skb, false, records_in(skb->len, 56, 20)) : 0;
	return octet(skb, 9) == IPPROTO_IGMP ? admit(skb, false, records_in(skb->len, 32, 8)) : 0;
}

int bierctl_hellos(struct __sk_buff *skb)
{
	return octet(skb, 9) == IPPROTO_EXPERIMENT ? admit(skb, true, 1) : 0;
}
