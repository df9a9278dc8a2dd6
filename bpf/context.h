/* What every program starts from: the frame, one bank of tables, its port, and this CPU's memory. */
#pragma once

#include "layout.h" /* generated from bierctl/kernel/layout.py */

#define ETH_HLEN 14
#define ETH_P_IP 0x0800
#define ETH_P_IPV6 0x86DD
#define IPV4_HLEN 20
#define IPV6_HLEN 40
#define UDP_HLEN 8
#define IPPROTO_UDP 17
#define IP_DF 0x4000
#define IP_MF 0x2000
#define IP_OFFSET 0x1fff

#define be16(x) __builtin_bswap16(x)
#define be32(x) __builtin_bswap32(x)
#define be64(x) __builtin_bswap64(x)
_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "only little-endian machines are supported");

/* Keeps LLVM from reasoning about x: it would drop checks that the verifier wants to see. */
#define opaque(x) asm volatile("" : "+r"(x))
/* A loop that stays a loop, to keep compilation quick. */
#define rolled _Pragma("clang loop unroll(disable)")

#define unlikely(x) __builtin_expect(!!(x), 0)

#define lookup(map, key) bpf_map_lookup_elem((void *)bpf_pseudo_fd(BPF_PSEUDO_MAP_FD, map), key)
#define only_value(map) ((void *)bpf_pseudo_fd(BPF_PSEUDO_MAP_VALUE, map))
#define map_pointer(map) ((void *)bpf_pseudo_fd(BPF_PSEUDO_MAP_FD, map))

/* A function that the verifier checks once, however often it is called; see bierctl/kernel/linker.py.
 * It takes the program's context and three numbers. */
#define SUBPROGRAM(name, ...)                                                  \
	static u64 (*name)(void *, u64, u64, u64) = (void *)CALL_##name; \
	__attribute__((section(".bpf.fn." #name "_body"))) u64 name##_body(void *ctx, __VA_ARGS__)

struct frame {
	u8 *data, *end; /* what can be read directly */
	u32 length;
	void *ctx;
	bool xdp;
};

struct context {
	void *ctx;
	const struct bank *bank;
	const struct port *port;
	struct cpu *cpu;
	/* What is known of the packet lives in map memory, and is volatile, because the verifier
	 * does not follow values there. Its paths then merge, where they would multiply. */
	volatile struct packet *packet;
};

/* An index with a bound that the verifier can see. `size` is a power of two. Linux 6.1 loses the
 * bounds of a sum once LLVM has turned it into an OR. */
static __always_inline u64 below(u64 index, const u64 size)
{
	if (!__builtin_constant_p(index))
		opaque(index);
	return index & (size - 1);
}

/* A length with bounds that the verifier can see. LLVM would fold the two tests into one that it cannot. */
static __always_inline u64 between(u64 length, const u64 least, const u64 most)
{
	u64 bound = least;

	opaque(length);
	opaque(bound); /* or "below 1" becomes "is 0", from which Linux 6.1 learns nothing */
	if (length < bound)
		length = least;
	opaque(length);
	return length > most ? most : length;
}

static __always_inline struct frame xdp_frame(struct xdp_md *xdp)
{
	const volatile struct xdp_md *fresh = xdp;
	u8 *data = (u8 *)(long)fresh->data, *end = (u8 *)(long)fresh->data_end;

	return (struct frame){ data, end, end - data, xdp, true };
}

static __always_inline bool has_octets(const struct frame *frame, const u32 size)
{
	return frame->data + size <= frame->end;
}

/* `size` octets at `offset`, or NULL if the frame ends before them. */
static __always_inline void *span(const struct frame *frame, u64 offset, const u32 size)
{
	u8 *start = frame->data + (__builtin_constant_p(offset) ? offset : below(offset, 4096));

	opaque(start);
	return start + size <= frame->end ? start : NULL;
}

static __always_inline bool copy_out(const struct frame *frame, u32 offset, void *to, u32 size)
{
	if (frame->xdp)
		return !bpf_xdp_load_bytes(frame->ctx, offset, to, size);
	return !bpf_skb_load_bytes(frame->ctx, offset, to, size);
}

static __always_inline u16 fold(u64 sum)
{
	sum = (sum & 0xffffffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

static __always_inline u64 mac_at(const u8 *octets)
{
	return *(const u32 *)octets | (u64) * (const u16 *)(octets + 4) << 32;
}

/* All but the port. A subprogram takes up its caller's context with it. */
static __always_inline bool resume(struct context *c, void *ctx, u32 bank)
{
	u32 zero = 0;

	c->ctx = ctx;
	if (unlikely(!(c->bank = lookup(MAP_BANKS, &bank)) || !(c->cpu = lookup(MAP_CPU, &zero))))
		return false;
	c->packet = &c->cpu->packet;
	return true;
}

static __always_inline bool enter_bank(struct context *c, void *ctx, u32 bank, u32 ifindex)
{
	if (!resume(c, ctx, bank))
		return false;

	/* The agent picks a multiplier under which no two ports collide. */
	u64 hash = (u64)ifindex * c->bank->port_multiplier >> PORT_HASH_SHIFT;

	c->port = &c->bank->ports[c->bank->port_slots[below(hash, sizeof(c->bank->port_slots))]];
	opaque(c->port); /* or the address is worked out again at each use */
	return c->port->ifindex == ifindex;
}

/* The agent fills the idle bank and then flips the index, which is read here once per packet. */
static __always_inline bool enter(struct context *c, void *ctx, u32 ifindex)
{
	return enter_bank(c, ctx, *(volatile u32 *)only_value(MAP_ACTIVE), ifindex);
}

static __always_inline void clear_packet(const struct context *c)
{
	for (u32 i = 0; i < sizeof(*c->packet) / 8; i++)
		((volatile u64 *)c->packet)[i] = 0;
}

static __always_inline void count_drop(const struct context *c, u64 reason)
{
	if (!__builtin_constant_p(reason))
		opaque(reason);
	if (reason < DROP_COUNT)
		c->cpu->counters.drops[reason]++;
}

static __always_inline void count_received(const struct context *c)
{
	c->cpu->counters.received[c->port->slot % PORT_SLOTS]++;
}
