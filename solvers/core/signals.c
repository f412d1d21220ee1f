/* Deferred signals. Python would run its handler only once a factorisation has ended, which is too late
   to tell the user anything, or to stop at a second Ctrl-C. */

#define _XOPEN_SOURCE 700
#include <signal.h>
#include <time.h>
#include <unistd.h>

#define COUNT 3
/* A launcher may pass on a signal that the process has also had directly. */
#define ECHO_SECONDS 0.5

static const int numbers[COUNT] = {SIGINT, SIGTERM, SIGHUP};
static struct sigaction earlier[COUNT];
static volatile sig_atomic_t arrived;
static double first;
static const char *notice;
static int notice_size;

static void note(int number) {
    struct timespec clock;
    clock_gettime(CLOCK_MONOTONIC, &clock);
    const double now = clock.tv_sec + 1e-9 * clock.tv_nsec;
    if (!arrived) {
        first = now;
        arrived = 1;
        if (number == SIGINT && write(STDERR_FILENO, notice, notice_size) < 0) return;
    } else if (number == SIGINT && now - first > ECHO_SECONDS) {
        sigaction(SIGINT, &earlier[0], 0);
        raise(SIGINT);
    }
}

void defer_signals(const char *text, int size) {
    struct sigaction action = {.sa_handler = note, .sa_flags = SA_RESTART};
    sigfillset(&action.sa_mask);
    arrived = 0;
    notice = text;
    notice_size = size;
    for (int i = 0; i < COUNT; i++) {
        sigaction(numbers[i], 0, &earlier[i]);
        if (earlier[i].sa_handler != SIG_IGN) sigaction(numbers[i], &action, 0);
    }
}

void restore_signals(void) {
    for (int i = 0; i < COUNT; i++) sigaction(numbers[i], &earlier[i], 0);
}

int signal_has_arrived(void) { return arrived; }
