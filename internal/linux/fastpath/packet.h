// Reading and rewriting a packet, as package packet does.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

enum { FIN = 0x01, SYN = 0x02, RST = 0x04, ACK = 0x10 };
enum { ECHO_REPLY = 0, ECHO_REQUEST = 8 };
enum { OPTION_MSS = 0x0204, IP_DONT_FRAGMENT = 0x4000, IP_FRAGMENT = 0x3fff };

// How the packets of one end of a flow arrive; see nat.Tuple.
struct tuple {
	__u32 link_proto; // the index fits 24 bits, as in a mark
	__u8 src[4], dst[4];
	__u8 src_port[2], dst_port[2];
};

#define LINK(t) ((t)->link_proto >> 8)
#define PROTO(t) ((__u8)(t)->link_proto)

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

// parse fills in the tuple of a plain TCP, UDP or echo packet that came from a link.
static __always_inline int parse(struct __sk_buff *skb, __u32 l2, __u32 link, struct packet *p, struct tuple *t)
{
	if (skb->protocol != bpf_htons(ETH_P_IP) || skb->vlan_present || !reach(skb, l2, 20 + 8, p))
		return 0;
	if (*(__u8 *)p->ip != 0x45 || p->ip->frag_off & bpf_htons(IP_FRAGMENT))
		return 0;
	*t = (struct tuple){.link_proto = link << 8 | p->ip->protocol};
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

#define DSCP(p) ((p)->ip->tos >> 2)

static __always_inline void set_dscp(struct packet *p, __u8 dscp)
{
	__u16 before = U16(p->ip);

	p->ip->tos = dscp << 2 | (p->ip->tos & 3);
	p->ip->check = ~fold(change(before, U16(p->ip)) + (__u16)~p->ip->check);
}

// mirror returns how the answer to a packet arrives on a link.
static __always_inline struct tuple mirror(struct tuple *t, __u32 link)
{
	struct tuple m = {.link_proto = link << 8 | PROTO(t)};

	U32(m.src) = U32(t->dst);
	U32(m.dst) = U32(t->src);
	U16(m.src_port) = U16(t->dst_port);
	U16(m.dst_port) = U16(t->src_port);
	return m;
}

// rewrite makes a packet the mirror image of other, and invalidates p. rest is the
// change so far to the transport's own bytes.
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
