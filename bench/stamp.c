/* A filter for a netlink socket. It runs as the kernel announces an event, which no reader's clock could tell. */
#include "layout.h" /* STAMP, a map, and the IFINDEX of a link */

#define RTM_NEWLINK 16
#define IFF_LOWER_UP 0x10000

int stamp(struct __sk_buff *skb)
{
	u64 *first = (void *)bpf_pseudo_fd(BPF_PSEUDO_MAP_VALUE, STAMP);
	struct {
		u32 length;
		u16 type, flags;
		u32 sequence, sender, family_and_type, ifindex, link_flags;
	} event = {};

	bpf_skb_load_bytes(skb, 0, &event, sizeof(event));
	if (event.type == RTM_NEWLINK && event.ifindex == IFINDEX && !(event.link_flags & IFF_LOWER_UP) && !*first)
		*first = bpf_ktime_get_ns();
	return 0;
}
