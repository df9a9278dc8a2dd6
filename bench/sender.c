/* The benchmark's traffic source. It reads a plan on standard input: bench/tools.py writes it.
 *
 *   sender race        sends the plan's runs in turn, and prints the nanoseconds that each took
 *   sender ask MILLIS  keeps the first load's requests outstanding, and prints the UDP replies per second
 */
#define _GNU_SOURCE
#include <err.h>
#include <linux/if_packet.h>
#include <netinet/in.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

enum { BATCH = 64, WINDOW = 128, REPLY_PORT = 8011 };

/* Frames that go out of one port, round and round. */
struct load {
	struct sockaddr_ll port;
	struct iovec *frames;
	size_t count, next;
};

static int sock;

static long long now(void)
{
	struct timespec t;

	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec * 1000000000ll + t.tv_nsec;
}

static void *read_exactly(void *to, size_t size)
{
	if (!fread(to, size, 1, stdin))
		errx(1, "the plan is cut short");
	return to;
}

static uint32_t read_number(void)
{
	uint32_t number;

	return *(uint32_t *)read_exactly(&number, sizeof(number));
}

static struct load *read_loads(void)
{
	size_t count = read_number();
	struct load *loads = calloc(count, sizeof(*loads));

	for (struct load *load = loads; load < loads + count; load++) {
		load->port = (struct sockaddr_ll){ .sll_family = AF_PACKET, .sll_ifindex = read_number() };
		load->count = read_number();
		load->frames = calloc(load->count, sizeof(*load->frames));
		for (size_t i = 0; i < load->count; i++) {
			size_t size = read_number();

			load->frames[i] = (struct iovec){ read_exactly(malloc(size), size), size };
		}
	}
	return loads;
}

static void send_frames(struct load *load, long count)
{
	static struct mmsghdr batch[BATCH];

	while (count > 0) {
		int size = count < BATCH ? count : BATCH;

		for (int i = 0; i < size; i++)
			batch[i].msg_hdr = (struct msghdr){
				&load->port, sizeof(load->port), &load->frames[load->next++ % load->count], 1
			};
		if (sendmmsg(sock, batch, size, 0) != size)
			err(1, "sendmmsg");
		count -= size;
	}
}

static void race(struct load *loads)
{
	for (uint32_t runs = read_number(); runs; runs--) {
		struct load *load = &loads[read_number()];
		long count = read_number();
		long long start = now();

		send_frames(load, count);
		printf("%lld\n", now() - start);
	}
}

static double ask(struct load *load, long milliseconds)
{
	static char buffer[2048];
	static struct mmsghdr batch[BATCH];
	struct iovec into = { buffer, sizeof(buffer) };
	struct sockaddr_in address = { AF_INET, htons(REPLY_PORT) };
	int replies = socket(AF_INET, SOCK_DGRAM, 0), room = 4 << 20;
	long answered = 0, outstanding = WINDOW;

	setsockopt(replies, SOL_SOCKET, SO_RCVBUFFORCE, &room, sizeof(room));
	if (bind(replies, (void *)&address, sizeof(address)))
		err(1, "bind");
	for (int i = 0; i < BATCH; i++)
		batch[i].msg_hdr = (struct msghdr){ .msg_iov = &into, .msg_iovlen = 1 };

	long long start = now();

	send_frames(load, WINDOW);
	while (outstanding) {
		/* Spinning, so that the other side does not pay to wake us for every reply. */
		int got = recvmmsg(replies, batch, BATCH, MSG_DONTWAIT, NULL);

		if (got < 0 && now() - start > (milliseconds + 2000) * 1000000)
			errx(1, "%ld requests were never answered", outstanding);
		if (got < 0)
			continue;
		answered += got;
		if (now() - start < milliseconds * 1000000)
			send_frames(load, got);
		else
			outstanding -= got;
	}
	return answered * 1e9 / (now() - start);
}

int main(int argc, char **argv)
{
	int one = 1;

	sock = socket(AF_PACKET, SOCK_RAW, 0);
	if (setsockopt(sock, SOL_PACKET, PACKET_QDISC_BYPASS, &one, sizeof(one)))
		err(1, "packet socket");
	if (argc == 2 && !strcmp(argv[1], "race"))
		race(read_loads());
	else if (argc == 3 && !strcmp(argv[1], "ask"))
		printf("%.0f\n", ask(read_loads(), atol(argv[2])));
	else
		errx(2, "usage: sender race | sender ask MILLISECONDS");
	return 0;
}
