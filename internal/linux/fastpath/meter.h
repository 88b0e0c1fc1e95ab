// For a call's media, a summary of each packet goes into a ring buffer.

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
// of packets that arrive together. The verifier walks the loop up to most times.
static __always_inline void meter(struct __sk_buff *skb, __u32 l2, __u32 ip_len, struct tuple *t, struct entry *e, int most)
{
	struct summary s = {.at = bpf_ktime_get_ns(), .from = *t};
	__u32 at = l2 + 20 + 8, end = l2 + ip_len;
	__u32 each = skb->gso_size ?: end - at;
	__u16 period = s.at >> PERIOD_BITS;

	if (e->period != period) {
		e->period = period;
		e->summaries = 0;
	}
	for (int i = 0; i < most && at < end; i++, at += each) {
		s.size = end - at < each ? end - at : each;
		summarize(skb, at, e, &s);
	}
}
