// Repeats a DNS answer that the daemon has given the same client for the same bytes, within
// the last second. In that time no TTL has changed, and the operator's chains have passed it.

enum { DNS_PORT = 53, HEADER_LEN = 12, ID_LEN = 2, MAX_QUERY = 82, MAX_ANSWER = 236 };

// A message is kept without its ID.
struct question {
	__u32 link;
	__u8 client[4], server[4];
	__u16 len;
	__u8 text[MAX_QUERY];
};

struct answer {
	__u64 asked, until;
	__u16 len;
	__u16 change; // to the sum of the payload
	__u8 text[MAX_ANSWER];
};

struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 2048);
	__type(key, struct question);
	__type(value, struct answer);
} ces_answers SEC(".maps");

volatile __u64 answers_changed; // what was asked before this is out of date
__u64 answers_repeated;

// fits reports whether a length is between that of a DNS header and most. The barriers keep
// the compiler from testing a difference or a copy, which tells some verifiers nothing.
static __always_inline int fits(__u64 *len, __u64 most)
{
	barrier_var(*len);
	if (*len < HEADER_LEN - ID_LEN)
		return 0;
	barrier_var(*len);
	return *len <= most;
}

// turn_round makes the headers those of a reply, whose UDP length is len.
static __always_inline int turn_round(struct __sk_buff *skb, struct tuple *t, __u16 len, __u16 payload_change)
{
	enum { AT_CHECKSUM = ETH_HLEN + 20 + 6 };
	__u8 macs[2 * ETH_ALEN];
	struct packet p;
	struct iphdr ip = {.version = 4, .ihl = 5, .tot_len = bpf_htons(20 + len), .frag_off = bpf_htons(IP_DONT_FRAGMENT),
			   .ttl = 64, .protocol = IPPROTO_UDP, .saddr = U32(t->dst), .daddr = U32(t->src)};
	__u32 *words = (__u32 *)&ip;
	__u64 longer;

	if (!reach(skb, ETH_HLEN, 20 + 8, &p))
		return -1;
	longer = change(U16(p.l4 + 4), bpf_htons(len));
	U16(p.l4) = U16(t->dst_port);
	U16(p.l4 + 2) = U16(t->src_port);
	U16(p.l4 + 4) = bpf_htons(len);
	ip.check = ~fold((__u64)words[0] + words[1] + words[2] + words[3] + words[4]);
	return bpf_skb_load_bytes(skb, 0, macs + ETH_ALEN, ETH_ALEN) || bpf_skb_load_bytes(skb, ETH_ALEN, macs, ETH_ALEN) ||
	       bpf_skb_store_bytes(skb, 0, macs, sizeof(macs), 0) || bpf_skb_store_bytes(skb, ETH_HLEN, &ip, sizeof(ip), 0) ||
	       bpf_l4_csum_replace(skb, AT_CHECKSUM, 0, fold(longer), BPF_F_MARK_MANGLED_0 | BPF_F_PSEUDO_HDR) ||
	       bpf_l4_csum_replace(skb, AT_CHECKSUM, 0, fold(longer + payload_change), BPF_F_MARK_MANGLED_0);
}

// repeat_answer is for a datagram to the DNS port, on Ethernet.
static __always_inline int repeat_answer(struct __sk_buff *skb, struct packet *p, struct tuple *t)
{
	enum { AT_TEXT = ETH_HLEN + 20 + 8 + ID_LEN };
	loose_u32 *words = (loose_u32 *)p->ip;
	struct question q = {.link = LINK(t)};
	struct answer *a;
	__u64 len = skb->len - AT_TEXT, asked;

	if (skb->gso_size || bpf_ntohs(p->ip->tot_len) != skb->len - ETH_HLEN || bpf_ntohs(U16(p->l4 + 4)) != 8 + ID_LEN + len ||
	    fold((__u64)words[0] + words[1] + words[2] + words[3] + words[4]) != 0xffff)
		return PASS;
	U32(q.client) = U32(t->src);
	U32(q.server) = U32(t->dst);
	q.len = len;
	if (!fits(&len, MAX_QUERY) || bpf_skb_load_bytes(skb, AT_TEXT, q.text, len) || !(a = bpf_map_lookup_elem(&ces_answers, &q)))
		return PASS;
	asked = *(volatile __u64 *)&a->asked;
	len = a->len;
	if (asked <= answers_changed || bpf_ktime_get_ns() >= a->until || !fits(&len, MAX_ANSWER) ||
	    (settings(0) | settings(LINK(t))) & NO_SHORTCUT || bpf_skb_change_tail(skb, AT_TEXT + len, 0))
		return PASS;
	// The map may have given the entry to another answer meanwhile.
	if (bpf_skb_store_bytes(skb, AT_TEXT, a->text, len, 0) || turn_round(skb, t, 8 + ID_LEN + len, a->change) ||
	    *(volatile __u64 *)&a->asked != asked)
		return TC_ACT_SHOT;
	__sync_fetch_and_add(&answers_repeated, 1);
	skb->tc_index = WAS_REDIRECTED;
	return bpf_redirect(skb->ifindex, 0);
}
