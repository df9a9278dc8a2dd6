/* The benchmark's traffic source. FRAMES is a file of frames, each after a 16-bit length.
 *
 *   sender flood PORT FRAMES COUNT       sends COUNT frames, and prints the nanoseconds it took
 *   sender ask PORT FRAMES MILLISECONDS  keeps requests outstanding, and prints the UDP replies per second
 */
#define _GNU_SOURCE
#include <err.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <netinet/in.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

enum { BATCH = 64, WINDOW = 128, MOST_FRAMES = 8192, REPLY_PORT = 8011 };

static struct iovec frames[MOST_FRAMES];
static size_t frame_count, next_frame;

static long long now(void)
{
	struct timespec t;

	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec * 1000000000ll + t.tv_nsec;
}

static void load(const char *path)
{
	FILE *file = fopen(path, "rb");
	uint16_t size;

	while (file && frame_count < MOST_FRAMES && fread(&size, sizeof(size), 1, file)) {
		frames[frame_count] = (struct iovec){ malloc(size), size };
		if (!fread(frames[frame_count++].iov_base, size, 1, file))
			errx(1, "%s is cut short", path);
	}
	if (!frame_count)
		errx(1, "no frames in %s", path);
}

static void send_frames(int sock, long count)
{
	static struct mmsghdr batch[BATCH];

	while (count > 0) {
		int size = count < BATCH ? count : BATCH;

		for (int i = 0; i < size; i++)
			batch[i].msg_hdr = (struct msghdr){ .msg_iov = &frames[next_frame++ % frame_count], .msg_iovlen = 1 };
		if (sendmmsg(sock, batch, size, 0) != size)
			err(1, "sendmmsg");
		count -= size;
	}
}

static double ask(int sock, long milliseconds)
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

	send_frames(sock, WINDOW);
	while (outstanding) {
		/* Spinning, so that the other side does not pay to wake us for every reply. */
		int got = recvmmsg(replies, batch, BATCH, MSG_DONTWAIT, NULL);

		if (got < 0 && now() - start > (milliseconds + 2000) * 1000000)
			errx(1, "%ld requests were never answered", outstanding);
		if (got < 0)
			continue;
		answered += got;
		if (now() - start < milliseconds * 1000000)
			send_frames(sock, got);
		else
			outstanding -= got;
	}
	return answered * 1e9 / (now() - start);
}

int main(int argc, char **argv)
{
	if (argc != 5)
		errx(2, "usage: sender flood|ask PORT FRAMES NUMBER");

	struct sockaddr_ll port = { .sll_family = AF_PACKET, .sll_ifindex = if_nametoindex(argv[2]) };
	int sock = socket(AF_PACKET, SOCK_RAW, 0), one = 1;

	setsockopt(sock, SOL_PACKET, PACKET_QDISC_BYPASS, &one, sizeof(one));
	if (bind(sock, (void *)&port, sizeof(port)))
		err(1, "%s", argv[2]);
	load(argv[3]);
	if (!strcmp(argv[1], "ask")) {
		printf("%.0f\n", ask(sock, atol(argv[4])));
		return 0;
	}

	long long start = now();

	send_frames(sock, atol(argv[4]));
	printf("%lld\n", now() - start);
	return 0;
}
