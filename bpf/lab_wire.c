/* For `bierctl lab fault lossy` and `mtu`: a wire that loses frames. lab/wires.py defines the capitals.
 *
 * A lost frame is stolen and not shot, as its sender would be told of the latter.
 */
#define BPF_LICENSE Dual MIT/GPL
#include "layout.h"

#define GO_ON -1
#define STOLEN 4
#define ETH_HLEN 14
#define UDP 17
#define IPV4 __builtin_bswap16(0x0800)
#define IPV6 __builtin_bswap16(0x86DD)
#define MPLS __builtin_bswap16(0x8847)
#define BIER __builtin_bswap16(0xAB37)

enum { PASSED, LOST };

/* In network order. Beyond the frame's end it is 0. */
static inline u16 word_at(struct __sk_buff *skb, u32 offset)
{
	u16 word = 0;

	bpf_skb_load_bytes(skb, offset, &word, sizeof(word));
	return __builtin_bswap16(word);
}

/* Of a LAN, or of a port that tunnels share, only one way is faulty. Its addresses tell it. */
static inline bool is_on_the_way(struct __sk_buff *skb)
{
#define HAS(offset, word) && word_at(skb, offset) == word
	return true FOR_EACH_WORD_OF_THE_WAY(HAS);
}

/* BIER with an IP payload, bare or in a tunnel. */
static inline bool is_data(struct __sk_buff *skb)
{
	u32 header = ETH_HLEN;

	if (skb->protocol == IPV4 || skb->protocol == IPV6) {
		bool ipv4 = skb->protocol == IPV4;
		u32 udp = ETH_HLEN + (ipv4 ? 20 : 40);

		if ((u8)word_at(skb, ETH_HLEN + (ipv4 ? 8 : 5)) != UDP || word_at(skb, udp + 2) != TUNNEL_PORT)
			return false;
		header = udp + 8;
	} else if (skb->protocol != MPLS && skb->protocol != BIER) {
		return false;
	}

	u8 proto = word_at(skb, header + 8) & 0x3F;

	return proto == 4 || proto == 6;
}

int lab_wire(struct __sk_buff *skb)
{
	if (!is_on_the_way(skb) || (DATA_ONLY && !is_data(skb)))
		return GO_ON;

	u32 size = skb->gso_size ?: skb->len - ETH_HLEN; /* a bundle of segments has yet to be cut up */
	u32 fate = size > REAL_MTU || bpf_get_prandom_u32() < LOSS_IN_2_TO_THE_32 ? LOST : PASSED;
	u64 *count = bpf_map_lookup_elem((void *)bpf_pseudo_fd(BPF_PSEUDO_MAP_FD, MAP_FATES), &fate);

	if (count)
		__sync_fetch_and_add(count, 1);
	return fate == LOST ? STOLEN : GO_ON;
}
