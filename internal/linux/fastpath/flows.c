//go:build ignore

// The flow cache. It repeats the engine's decisions and makes none of its own:
// whatever it is unsure of goes on, untouched, to NFQUEUE.
//
// An entry starts disarmed. Ingress then rewrites the packet but leaves the
// forwarding to the kernel, and so to the operator's forward chain. If the packet
// gets as far as egress, that arms the entry for one second and notes the next
// hop's Ethernet header. While armed, packets are sent straight to the interface.
// So a new firewall rule, route or neighbour takes effect within a second.
//
// An IP tunnel, such as GRE, may keep its outer header before a packet, and needs a
// route to send one unless it has a single far end. Such packets are left to the kernel
// to forward.
//
// For a call's media, ingress also puts a summary of each packet in a ring buffer.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

// As in package mark.
#define MARK_TRANSLATED 0xce000000
#define MARK_PASSED 0xcd000000

// Time is kept in ticks of 67 ms, which wrap after nine years.
enum { TICK_BITS = 26, ARMED_TICKS = 14 };

#define AF_INET 2

#define PASS TC_ACT_UNSPEC // on to the next filter, then the stack

enum { FIN = 0x01, SYN = 0x02, RST = 0x04, ACK = 0x10 };
enum { ECHO_REPLY = 0, ECHO_REQUEST = 8 };
enum { METERED = 0x04 }; // in an entry's role
enum { BARE, WITH_MACS, BY_NEIGHBOUR }; // how an armed entry sends
enum { OPTION_MSS = 0x0204, IP_FRAGMENT = 0x3fff };

// How the packets of one end of a flow arrive; see nat.Tuple.
struct tuple {
	__u32 link_proto; // the index fits 24 bits, as in a mark
	__u8 src[4], dst[4];
	__u8 src_port[2], dst_port[2];
};

#define LINK(t) ((t)->link_proto >> 8)
#define PROTO(t) ((__u8)(t)->link_proto)

// With its key and the kernel's own 56 bytes, an entry fills a slab object of 128.
// The next size is 192.
struct entry {
	// Written by the engine. Packets leave as the mirror image of other.
	struct tuple other;
	// For TCP, seq and ack are a packet.Shift, with scale. For a metered flow,
	// which is UDP, their space is ingress's own.
	union {
		__u32 seq;
		__u32 missed; // RTP packets since the last summary
	};
	union {
		__u32 ack;
		struct {
			__u16 period, summaries; // to keep one flow from filling the ring
		};
	};
	__u16 mtu; // of other's link
	__u16 mss; // the most that a SYN-ACK may offer
	__s8 scale;
	__u8 role; // see cache.go

	// Written by ingress, for the engine.
	__u8 flags;

	// Written by egress.
	__u8 framing;
	__u8 macs[2 * ETH_ALEN];
	__u32 armed_until;

	// Written by ingress, for the engine.
	__u32 packets, last;
};

_Static_assert(sizeof(struct tuple) + sizeof(struct entry) <= 128 - 56, "an entry has outgrown its slab");

// A restarted gateway reopens the maps by name, so a new layout needs a new name.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1); // set when loading
	__type(key, struct tuple);
	__type(value, struct entry);
} ces_flows_3 SEC(".maps");

enum { TRANSLATED, DROPPED, COUNTERS };

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, COUNTERS);
	__type(key, __u32);
	__type(value, __u64);
} ces_packets_1 SEC(".maps");

enum { RTP_HEAD = 12, RTCP_LEAST = 8, RTCP_HEAD = 256 }; // as in packet.MediaHead

// A packet.Summary. Only as much of head as is used goes into the ring.
struct summary {
	__u64 at;
	struct tuple from;
	__u32 missed, size;
	__u8 head[RTCP_HEAD];
};

// The reader looks ten times a second, so no packet pays for waking it.
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 4 << 20);
} ces_summaries SEC(".maps");

// A flow may have 1,024 summaries in each 134 ms.
enum { PERIOD_BITS = 27, PERIOD_SUMMARIES = 1024 };
enum { MAX_SEGMENTS = 128 }; // the kernel's, for one UDP aggregate

#define U32(p) (*(__u32 *)(p))
#define U16(p) (*(__u16 *)(p))

// A word of the packet, which is aligned to two bytes at best. MIPS minds that.
typedef __u32 __attribute__((aligned(2))) loose_u32;
#define WORD(p) (*(loose_u32 *)(p))
#define IP_WORD(p, field) WORD((__u8 *)(p)->ip + offsetof(struct iphdr, field))

// A packet whose IP header and first eight bytes of transport can be read.
struct packet {
	struct iphdr *ip;
	__u8 *l4, *end;
	__u32 header_len; // IP and transport
	__u8 flags;
};

static __always_inline int reach(struct __sk_buff *skb, __u32 l2, __u32 len, struct packet *p)
{
	if ((void *)(long)skb->data + l2 + len > (void *)(long)skb->data_end)
		bpf_skb_pull_data(skb, l2 + len);
	p->ip = (void *)(long)skb->data + l2;
	p->l4 = (__u8 *)(p->ip + 1);
	p->end = (void *)(long)skb->data_end;
	return (__u8 *)p->ip + len <= p->end;
}

// parse fills in the tuple of a plain TCP, UDP or echo packet.
static __always_inline int parse(struct __sk_buff *skb, __u32 l2, struct packet *p, struct tuple *t)
{
	if (skb->protocol != bpf_htons(ETH_P_IP) || skb->vlan_present || !reach(skb, l2, 20 + 8, p))
		return 0;
	if (*(__u8 *)p->ip != 0x45 || p->ip->frag_off & bpf_htons(IP_FRAGMENT))
		return 0;
	*t = (struct tuple){.link_proto = skb->ifindex << 8 | p->ip->protocol};
	U32(t->src) = IP_WORD(p, saddr);
	U32(t->dst) = IP_WORD(p, daddr);
	p->header_len = 20 + 8;
	p->flags = 0;

	if (PROTO(t) == IPPROTO_ICMP) {
		if (p->l4[0] == ECHO_REQUEST)
			U16(t->src_port) = U16(p->l4 + 4);
		else if (p->l4[0] == ECHO_REPLY)
			U16(t->dst_port) = U16(p->l4 + 4);
		else
			return 0;
		return 1;
	}
	U32(t->src_port) = WORD(p->l4); // both ports
	if (PROTO(t) == IPPROTO_UDP)
		return 1;
	if (PROTO(t) != IPPROTO_TCP || !reach(skb, l2, 20 + 20, p))
		return 0;
	p->header_len = 20 + (p->l4[12] >> 4) * 4;
	p->flags = p->l4[13];
	return p->header_len >= 20 + 20;
}

static __always_inline __u16 fold(__u64 sum)
{
	sum = (sum & 0xffffffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

static __always_inline __u64 change(__u32 from, __u32 to)
{
	return (__u64)(__u32)~from + to;
}

// sound repeats the checks that the kernel and the engine would have made.
static __always_inline int sound(struct __sk_buff *skb, __u32 l2, struct packet *p, __u32 proto, struct entry *e)
{
	loose_u32 *words = (loose_u32 *)p->ip;
	__u32 len = bpf_ntohs(p->ip->tot_len);

	if (fold((__u64)words[0] + words[1] + words[2] + words[3] + words[4]) != 0xffff)
		return 0;
	if (len < p->header_len || len > skb->len - l2 || p->ip->ttl <= 1)
		return 0;
	if (skb->gso_size)
		return p->header_len + skb->gso_size <= e->mtu;
	return len <= e->mtu && (proto != IPPROTO_UDP || bpf_ntohs(U16(p->l4 + 4)) == len - 20);
}

// clamp lowers the MSS of a SYN-ACK and adds to the checksum's change. It fails
// unless the option comes first, as nearly every stack puts it.
static __always_inline int clamp(struct packet *p, struct entry *e, __u64 *rest)
{
	if (p->header_len < 20 + 24 || p->l4 + 24 > p->end || U16(p->l4 + 20) != bpf_htons(OPTION_MSS))
		return 0;
	if (bpf_ntohs(U16(p->l4 + 22)) > e->mss) {
		*rest += change(U16(p->l4 + 22), bpf_htons(e->mss));
		U16(p->l4 + 22) = bpf_htons(e->mss);
	}
	return 1;
}

// shift is packet.View.Shift, but fails on options, which may be SACK blocks.
static __always_inline int shift(struct packet *p, struct entry *e, __u64 *rest)
{
	if (p->header_len != 20 + 20 || p->l4 + 20 > p->end)
		return 0;

	__u32 seq = bpf_htonl(bpf_ntohl(WORD(p->l4 + 4)) + e->seq);
	__u32 ack = bpf_htonl(bpf_ntohl(WORD(p->l4 + 8)) + e->ack);
	__u32 window = bpf_ntohs(U16(p->l4 + 14));

	window = e->scale < 0 ? window >> (-e->scale & 15) : window << (e->scale & 15);
	window = bpf_htons(window > 0xffff ? 0xffff : window);
	*rest += change(WORD(p->l4 + 4), seq) + change(WORD(p->l4 + 8), ack) + change(U16(p->l4 + 14), window);
	WORD(p->l4 + 4) = seq;
	WORD(p->l4 + 8) = ack;
	U16(p->l4 + 14) = window;
	return 1;
}

static __always_inline void count(__u32 counter)
{
	__u64 *total = bpf_map_lookup_elem(&ces_packets_1, &counter);

	if (total)
		++*total;
}

// drop is for a packet that is half rewritten when the kernel runs out of memory.
static __always_inline int drop(void)
{
	count(DROPPED);
	return TC_ACT_SHOT;
}

static __always_inline __u32 ticks(void)
{
	return bpf_ktime_get_coarse_ns() >> TICK_BITS;
}

static __always_inline void note(struct packet *p, struct entry *e, __u32 now)
{
	__u8 before = *(volatile __u8 *)&e->flags;
	__u8 flags = (before & ~RST) | (p->flags & (FIN | RST | ACK));

	count(TRANSLATED);
	e->packets++;
	e->last = now;
	// Only on a change, or a plain ACK on one CPU could undo a FIN on another.
	if (flags != before)
		e->flags = flags;
}

// head_len is the length of packet.MediaHead.
static __always_inline __u64 head_len(__u8 *start, __u64 size)
{
	if (start[0] >> 6 != 2)
		return 0;
	if (start[1] == 200 || start[1] == 201)
		return size < RTCP_HEAD ? size : RTCP_HEAD;
	return size < RTP_HEAD || start[1] >> 5 == 6 ? 0 : RTP_HEAD;
}

// summarize reports the UDP payload of s->size bytes at an offset.
static __always_inline void summarize(struct __sk_buff *skb, __u32 at, struct entry *e, struct summary *s)
{
	__u64 len;

	if (s->size < RTCP_LEAST || bpf_skb_load_bytes(skb, at, s->head, 2))
		return;
	len = head_len(s->head, s->size);
	barrier_var(len); // or the verifier loses sight of its bounds
	if (len < RTCP_LEAST || len > RTCP_HEAD || bpf_skb_load_bytes(skb, at, s->head, len))
		return;
	s->missed = e->missed;
	if (e->summaries < PERIOD_SUMMARIES &&
	    !bpf_ringbuf_output(&ces_summaries, s, offsetof(struct summary, head) + len, BPF_RB_NO_WAKEUP)) {
		e->summaries++;
		e->missed = 0;
	} else if (s->head[1] >> 5 != 6) {
		e->missed++;
	}
}

// meter summarizes a datagram, or each one of an aggregate, as the tunnel makes
// of packets that arrive together.
static __always_inline void meter(struct __sk_buff *skb, __u32 l2, __u32 ip_len, struct tuple *t, struct entry *e)
{
	struct summary s = {.at = bpf_ktime_get_ns(), .from = *t};
	__u32 at = l2 + 20 + 8, end = l2 + ip_len;
	__u32 each = skb->gso_size ?: end - at;
	__u16 period = s.at >> PERIOD_BITS;

	if (e->period != period) {
		e->period = period;
		e->summaries = 0;
	}
	for (int i = 0; i < MAX_SEGMENTS && at < end; i++, at += each) {
		s.size = end - at < each ? end - at : each;
		summarize(skb, at, e, &s);
	}
}

// rewrite invalidates p. rest is the change so far to the transport's own bytes.
static __always_inline int rewrite(struct __sk_buff *skb, __u32 l2, struct packet *p, struct tuple *from,
				   struct tuple *other, __u64 rest, int hop)
{
	__u64 addrs = change(U32(from->src), U32(other->dst)) + change(U32(from->dst), U32(other->src));
	__u64 header = addrs + (__u16)~p->ip->check;
	__u64 flags = 0;
	__u32 at = l2 + 20;

	IP_WORD(p, saddr) = U32(other->dst);
	IP_WORD(p, daddr) = U32(other->src);
	if (hop) {
		p->ip->ttl--;
		header += (__u16)~bpf_htons(0x0100);
	}
	p->ip->check = ~fold(header);

	if (PROTO(from) == IPPROTO_ICMP) {
		__u16 id = p->l4[0] == ECHO_REQUEST ? U16(other->dst_port) : U16(other->src_port);

		rest += change(U16(p->l4 + 4), id);
		U16(p->l4 + 4) = id;
		// Of the two zeros, only 0xffff is right for a message of all zeros.
		return bpf_l4_csum_replace(skb, at + 2, 0, fold(rest), BPF_F_MARK_MANGLED_0 | BPF_F_MARK_ENFORCE);
	}
	U16(p->l4) = U16(other->dst_port);
	U16(p->l4 + 2) = U16(other->src_port);
	rest += change(U32(from->src_port), WORD(p->l4));
	if (PROTO(from) == IPPROTO_UDP) {
		at += 6;
		flags = BPF_F_MARK_MANGLED_0;
	} else {
		at += 16;
	}
	// Apart, because a checksum left to hardware covers only the pseudo-header.
	return bpf_l4_csum_replace(skb, at, 0, fold(addrs), flags | BPF_F_PSEUDO_HDR) ||
	       bpf_l4_csum_replace(skb, at, 0, fold(rest), flags);
}

static __always_inline int redirect(struct __sk_buff *skb, __u32 l2, struct entry *e)
{
	// The kernel strips a link header where there should be none, but never adds one.
	if (!l2 && bpf_skb_change_head(skb, ETH_HLEN, 0))
		return drop();
	// A plain redirect leaves the header on for PPP, before Linux's commit a4f39c9f14a6.
	if (e->framing == BY_NEIGHBOUR) {
		struct bpf_redir_neigh far_end = {.nh_family = AF_INET};

		return bpf_redirect_neigh(LINK(&e->other), &far_end, sizeof(far_end), 0);
	}
	if (e->framing == WITH_MACS) {
		struct ethhdr *eth = (void *)(long)skb->data;

		if ((void *)(eth + 1) > (void *)(long)skb->data_end)
			return drop();
		__builtin_memcpy(eth, e->macs, sizeof(e->macs));
		eth->h_proto = bpf_htons(ETH_P_IP);
	}
	return bpf_redirect(LINK(&e->other), 0);
}

static __always_inline int ingress(struct __sk_buff *skb, __u32 l2, int may_redirect)
{
	struct packet p;
	struct tuple t;
	struct entry *e;
	__u64 rest = 0;
	__u32 now, ip_len, ip_to_end;
	int armed, verdict = PASS;

	if (skb->pkt_type != PACKET_HOST || !parse(skb, l2, &p, &t))
		return PASS;
	// A SYN may be a new connection on the ports of an old one.
	if ((p.flags & (SYN | ACK)) == SYN)
		return PASS;
	e = bpf_map_lookup_elem(&ces_flows_3, &t);
	if (!e || !sound(skb, l2, &p, PROTO(&t), e))
		return PASS;
	if (PROTO(&t) == IPPROTO_TCP &&
	    (e->seq | e->ack | e->scale ? !shift(&p, e, &rest) : p.flags & SYN && !clamp(&p, e, &rest)))
		return PASS;

	now = ticks();
	armed = may_redirect && now < e->armed_until;
	note(&p, e, now);
	ip_len = bpf_ntohs(p.ip->tot_len);
	ip_to_end = skb->len - l2; // a redirect may add a header in front
	if (rewrite(skb, l2, &p, &t, &e->other, rest, armed))
		return drop();
	if (armed)
		verdict = redirect(skb, l2, e);
	else
		skb->mark = MARK_TRANSLATED | LINK(&e->other);
	// Last, because older verifiers walk the loop again for each way that the rest could go.
	if (PROTO(&t) == IPPROTO_UDP && e->role & METERED)
		meter(skb, skb->len - ip_to_end, ip_len, &t, e);
	return verdict;
}

// ip_offset finds the IP header behind whatever a tunnel has left, or is negative.
static __always_inline long ip_offset(struct __sk_buff *skb)
{
	enum { MAX_OFFSET = 126, MAX_HEADERS = MAX_OFFSET + 20 + 24 };
	__u32 wanted = skb->len < MAX_HEADERS ? skb->len : MAX_HEADERS;
	__u64 offset, linear;
	__u16 len;
	__u8 byte;

	if (bpf_skb_pull_data(skb, wanted) ||
	    bpf_skb_load_bytes_relative(skb, offsetof(struct iphdr, tot_len), &len, sizeof(len), BPF_HDR_START_NET))
		return -1;
	offset = (skb->len - bpf_ntohs(len)) & MAX_OFFSET;
	// The sender chose that length. The offset is right only if the bytes that
	// can be read from the kernel's own IP header end where it says.
	linear = (__u8 *)(long)skb->data_end - (__u8 *)(long)skb->data - offset;
	if (bpf_skb_load_bytes_relative(skb, linear - 1, &byte, 1, BPF_HDR_START_NET) ||
	    !bpf_skb_load_bytes_relative(skb, linear, &byte, 1, BPF_HDR_START_NET))
		return -1;
	return offset;
}

// passed reports whether the kernel has forwarded a translated packet here. Our
// nftables table has changed the mark already, unless someone has flushed it.
static __always_inline int passed(struct __sk_buff *skb)
{
	if (skb->mark == (MARK_TRANSLATED | skb->ifindex))
		skb->mark = MARK_PASSED | skb->ifindex;
	return skb->mark == (MARK_PASSED | skb->ifindex);
}

static __always_inline int egress(struct __sk_buff *skb, __u8 framing)
{
	__u32 l2 = framing == WITH_MACS ? ETH_HLEN : 0;
	struct packet p;
	struct tuple t, mirror;
	struct entry *e;

	if (!passed(skb) || !parse(skb, l2, &p, &t))
		return PASS;
	// The mirror image is the receiver's tuple, whose entry names the sender's.
	mirror = (struct tuple){.link_proto = t.link_proto};
	U32(mirror.src) = U32(t.dst);
	U32(mirror.dst) = U32(t.src);
	U16(mirror.src_port) = U16(t.dst_port);
	U16(mirror.dst_port) = U16(t.src_port);
	e = bpf_map_lookup_elem(&ces_flows_3, &mirror);
	if (!e || !(e = bpf_map_lookup_elem(&ces_flows_3, &e->other)))
		return PASS;
	if (l2 && bpf_skb_load_bytes(skb, 0, e->macs, sizeof(e->macs)))
		return PASS;
	e->framing = framing;
	e->armed_until = ticks() + ARMED_TICKS;
	return PASS;
}

// attach.go says which type of link gets which.

SEC("tc") int ces_in_ether(struct __sk_buff *skb) { return ingress(skb, ETH_HLEN, 1); }
SEC("tc") int ces_in_raw(struct __sk_buff *skb) { return ingress(skb, 0, 1); }

SEC("tc") int ces_in_tunnel(struct __sk_buff *skb)
{
	long l2 = ip_offset(skb);

	return l2 < 0 ? PASS : ingress(skb, l2, l2 == 0);
}

SEC("tc") int ces_out_ether(struct __sk_buff *skb) { return egress(skb, WITH_MACS); }
SEC("tc") int ces_out_raw(struct __sk_buff *skb) { return egress(skb, BARE); }
SEC("tc") int ces_out_serial(struct __sk_buff *skb) { return egress(skb, BY_NEIGHBOUR); }

SEC("tc") int ces_out_routed(struct __sk_buff *skb)
{
	passed(skb);
	return PASS;
}

char __license[] SEC("license") = "Dual MIT/GPL";
