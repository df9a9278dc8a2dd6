/* For `bierctl lab fault lossy` and `mtu`: a wire that loses frames. lab/wires.py defines the capitals.
 *
 * A lost frame is stolen and not shot, as its sender would be told of the latter.
 */
#define BPF_LICENSE Dual MIT/GPL
#include "layout.h"

#define GO_ON -1
#define STOLEN 4
#define ETH_HLEN 14
#define IPV4 __builtin_bswap16(0x0800)
#define IPV6 __builtin_bswap16(0x86DD)
#define MPLS __builtin_bswap16(0x8847)
#define BIER __builtin_bswap16(0xAB37)

enum { PASSED, LOST };

static inline bool has_at(struct __sk_buff *skb, u32 offset, const char *wanted, u32 size)
{
	char found[32];
	char differs = 0;

	if (bpf_skb_load_bytes(skb, offset, found, size))
		return false;
#pragma unroll
	for (u32 i = 0; i < size; i++)
		differs |= found[i] ^ wanted[i];
	return !differs;
}

#define HAS_AT(skb, offset, text) has_at(skb, offset, text, sizeof(text) - 1)

/* Of a LAN or a port that many tunnels share, only one way is faulty. */
static inline bool is_on_the_way(struct __sk_buff *skb)
{
#ifdef SOURCE_MAC
	if (!HAS_AT(skb, 6, SOURCE_MAC))
		return false;
#endif
#ifdef TUNNEL_ENDS
	bool ipv4 = sizeof(TUNNEL_ENDS) - 1 == 8;

	if (skb->protocol != (ipv4 ? IPV4 : IPV6) || !HAS_AT(skb, ETH_HLEN + (ipv4 ? 12 : 8), TUNNEL_ENDS))
		return false;
#endif
	return true;
}

/* BIER with an IP payload, bare or in a tunnel. */
static inline bool is_data(struct __sk_buff *skb)
{
	u32 header = ETH_HLEN;
	u8 proto = 0;

	if (skb->protocol == IPV4 || skb->protocol == IPV6) {
		bool ipv4 = skb->protocol == IPV4;
		u32 udp = ETH_HLEN + (ipv4 ? 20 : 40);

		if (!HAS_AT(skb, ETH_HLEN + (ipv4 ? 9 : 6), "\x11") || !HAS_AT(skb, udp + 2, TUNNEL_PORT))
			return false;
		header = udp + 8;
	} else if (skb->protocol != MPLS && skb->protocol != BIER) {
		return false;
	}
	bpf_skb_load_bytes(skb, header + 9, &proto, 1);
	return (proto & 0x3F) == 4 || (proto & 0x3F) == 6;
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
