/* For `bierctl lab fault duplicate`: a link that delivers every BIER frame twice. */
#define BPF_LICENSE Dual MIT/GPL

#define MPLS __builtin_bswap16(0x8847)
#define BIER __builtin_bswap16(0xAB37)
#define DOUBLED 0xb1e2 /* the clone passes this filter too */

int bierctl_double(struct __sk_buff *skb)
{
	if ((skb->protocol == MPLS || skb->protocol == BIER) && skb->mark != DOUBLED) {
		skb->mark = DOUBLED;
		bpf_clone_redirect(skb, skb->ifindex, 0);
	}
	return -1;
}
