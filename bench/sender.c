/* The benchmark's traffic source. It reads a plan on standard input: bench/tools.py writes it.
 *
 *   sender race CPU    sends the plan's runs in turn, and prints the nanoseconds that each took,
 *                      negated if another task had the CPU meanwhile;
 *                      a run's second load, if it has one, is sent from CPU at the same time
 *   sender ask MILLIS  keeps the first load's requests outstanding, and prints the UDP replies per second
 */
#define _GNU_SOURCE
#include <err.h>
#include <netinet/in.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <time.h>

enum { BATCH = 64, WINDOW = 128, REPLY_PORT = 8011 };

#define NO_LOAD UINT32_MAX

struct message {
	struct iovec address, data;
};

/* Messages that go out of one inherited socket, round and round. */
struct load {
	int sock;
	struct message *messages;
	size_t count, next;
};

/* The thread on the second CPU. It sleeps between its runs. */
static struct {
	sem_t called;
	_Atomic enum { IDLE, CALLED, SENDING } state;
	struct load *load;
	long count, switches;
} partner;

static long long now(void)
{
	struct timespec t;

	clock_gettime(CLOCK_MONOTONIC, &t);
	return t.tv_sec * 1000000000ll + t.tv_nsec;
}

static long switches(void)
{
	struct rusage usage;

	getrusage(RUSAGE_THREAD, &usage);
	return usage.ru_nivcsw;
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

static struct iovec read_octets(void)
{
	size_t size = read_number();

	return (struct iovec){ read_exactly(malloc(size), size), size };
}

static struct load *read_loads(void)
{
	size_t count = read_number();
	struct load *loads = calloc(count, sizeof(*loads));

	for (struct load *load = loads; load < loads + count; load++) {
		load->sock = read_number();
		load->count = read_number();
		load->messages = calloc(load->count, sizeof(*load->messages));
		for (size_t i = 0; i < load->count; i++) {
			load->messages[i].address = read_octets();
			load->messages[i].data = read_octets();
		}
	}
	return loads;
}

static void send_frames(struct load *load, long count)
{
	static __thread struct mmsghdr batch[BATCH];
	size_t next = load->next;

	while (count > 0) {
		int size = count < BATCH ? count : BATCH;

		for (int i = 0; i < size; i++) {
			struct message *each = &load->messages[next++ % load->count];

			batch[i].msg_hdr = (struct msghdr){ each->address.iov_base, each->address.iov_len, &each->data, 1 };
		}
		if (sendmmsg(load->sock, batch, size, 0) != size)
			err(1, "sendmmsg");
		count -= size;
	}
	load->next = next;
}

static void *assist(void *cpu)
{
	cpu_set_t only;

	CPU_ZERO(&only);
	CPU_SET(atoi(cpu), &only);
	if (sched_setaffinity(0, sizeof(only), &only))
		err(1, "CPU %s", (char *)cpu);
	while (!sem_wait(&partner.called)) {
		long before = switches();

		partner.state = SENDING;
		send_frames(partner.load, partner.count);
		partner.switches = switches() - before;
		partner.state = IDLE;
	}
	return NULL;
}

static void race(struct load *loads, char *second_cpu)
{
	pthread_t thread;

	sem_init(&partner.called, 0, 0);
	if (pthread_create(&thread, NULL, assist, second_cpu))
		errx(1, "no second thread");
	for (uint32_t runs = read_number(); runs; runs--) {
		struct load *load = &loads[read_number()];
		long count = read_number();
		uint32_t second = read_number();
		long before = switches();

		partner.switches = 0;
		if (second != NO_LOAD) {
			partner.load = &loads[second];
			partner.count = count;
			partner.state = CALLED;
			sem_post(&partner.called);
			while (partner.state == CALLED)
				;
		}

		long long start = now();

		send_frames(load, count);
		while (partner.state != IDLE)
			;

		long long took = now() - start;

		printf("%lld\n", switches() - before + partner.switches ? -took : took);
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
	if (argc == 3 && !strcmp(argv[1], "race"))
		race(read_loads(), argv[2]);
	else if (argc == 3 && !strcmp(argv[1], "ask"))
		printf("%.0f\n", ask(read_loads(), atol(argv[2])));
	else
		errx(2, "usage: sender race CPU | sender ask MILLISECONDS");
	return 0;
}
