/* Tells bierctl/kernel/stranded.py of each redirect that fails for want of memory. */
#define BPF_LICENSE Dual MIT/GPL

#define MAP_FAILURES 1
#define ENOMEM 12

/* The arguments of the tracepoint xdp_redirect_err. */
struct failed_redirect {
	u64 device, program, target, error, map_type, map_id;
};

int bierctl_watch(struct failed_redirect *redirect)
{
	u32 map_id = redirect->map_id;

	if ((s32)redirect->error == -ENOMEM)
		bpf_ringbuf_output((void *)bpf_pseudo_fd(BPF_PSEUDO_MAP_FD, MAP_FAILURES), &map_id, sizeof(map_id), 0);
	return 0;
}
