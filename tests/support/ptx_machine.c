/* The scheduler and the memory of ptx_machine.py, which appends one kernel. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>
typedef uint64_t u64; typedef uint32_t u32; typedef uint16_t u16; typedef uint8_t u8;
typedef int64_t s64; typedef int32_t s32; typedef int16_t s16; typedef int8_t s8;
enum { RESIDENT = 4, WIDEST = 128, STACK = 1 << 15, SLOTS = 1 << 20 };
enum { OUTSIDE = 1, MISALIGNED, DIVERGED, ZERO_DIVISOR, TRAP, ENDLESS };
typedef struct { void *sp; u32 tid, block; int done, barrier; u64 steps, touches; } Thread;
typedef struct { u64 address, old; u32 launch, block; } Written;
static Thread threads[RESIDENT][WIDEST], *self;
static char stacks[RESIDENT][WIDEST][STACK] __attribute__((aligned(16)));
static Written *written;
static void *scheduler;
static u64 *P, *spans, *report, rng, patience;
static u32 span_count, ntid, nctaid, launch_number;
__attribute__((naked, noinline)) static void swap(void **from, void *to) {
    __asm__("push %rbp;push %rbx;push %r12;push %r13;push %r14;push %r15;mov %rsp,(%rdi);"
            "mov %rsi,%rsp;pop %r15;pop %r14;pop %r13;pop %r12;pop %rbx;pop %rbp;ret");
}
static inline u64 dice(void) { rng ^= rng << 13; rng ^= rng >> 7; return rng ^= rng << 17; }
static void leave(void) { Thread *t = self; swap(&t->sp, scheduler); }
static void fault(int kind, int line) { report[0] = kind; report[1] = line; leave(); }
static void *touch(u64 address, int size, int line) {
    u32 i = 0;
    if (dice() % 4 == 0) leave();
    while (i < span_count && !(address >= spans[2 * i] && address + size <= spans[2 * i] + spans[2 * i + 1])) i++;
    if (i == span_count) fault(OUTSIDE, line);
    if (address % size) fault(MISALIGNED, line);
    if (++self->touches > patience) fault(ENDLESS, line);
    return (void *)address;
}
static Written *slot(u64 address) { return &written[address * 0x9E3779B97F4A7C15 >> 44]; }
static void *writing(u64 address, int size, int line) {
    void *at = touch(address, size, line);
    Written *w = slot(address);
    if (w->launch != launch_number || w->address != address) {
        *w = (Written){address, 0, launch_number, self->block};
        memcpy(&w->old, at, size);
    } else if (w->block != self->block) w->block = -1;  /* several writers: no stale reads */
    return at;
}
static void *reading(u64 address, int size, int line) {
    void *at = touch(address, size, line);
    Written *w = slot(address);
    int stale = w->launch == launch_number && w->address == address && w->block != self->block && w->block != (u32)-1;
    if (!stale || dice() & 16) return at;
    report[5]++;
    return &w->old;
}
static double f64(u64 x) { double d; memcpy(&d, &x, 8); return d; }
static float f32(u64 x) { float d; memcpy(&d, &x, 4); return d; }
static u64 of_f64(double d) { u64 x; memcpy(&x, &d, 8); return x; }
static u64 of_f32(float d) { u32 x; memcpy(&x, &d, 4); return x; }
static void kernel(void);
static void start(void) { kernel(); self->done = 1; leave(); }
static void admit(int place, u32 block) {
    for (u32 i = 0; i < ntid; i++) {
        void **top = (void **)(stacks[place][i] + STACK) - 2;
        *top = start;
        threads[place][i] = (Thread){top - 6, i, block, 0, 0, 0};
    }
}
/* report: fault, line, instructions, those of each warp's longest lane, the longest thread, stale loads */
void launch(u32 blocks, u32 width, u64 *words, u64 *arrays, u32 count, u64 seed, u64 most, u64 *out) {
    u32 next = 0, live = 0, busy[RESIDENT] = {0};
    P = words; spans = arrays; span_count = count; ntid = width; nctaid = blocks; rng = seed | 1; report = out; patience = most;
    written = written ?: calloc(SLOTS, sizeof *written); launch_number++;
    do {
        int place = dice() % RESIDENT, running = 0, barrier = 0;
        if (!busy[place] && next < blocks) admit(place, (next++ * 2147483647ull + seed % blocks) % blocks), busy[place] = 1, live++;
        if (!busy[place]) continue;
        for (u32 j = 0, first = dice() % ntid; j < ntid; j++) {
            Thread *t = &threads[place][(first + j) % ntid];
            if (!t->done && !t->barrier) self = t, swap(&scheduler, t->sp);
            if (report[0]) return;
            running += !t->done && !t->barrier;
            if (t->barrier && barrier && t->barrier != barrier) { report[0] = DIVERGED; report[1] = barrier; return; }
            barrier = t->barrier ?: barrier;
        }
        if (running) continue;
        for (u64 i = 0, longest = 0; i < ntid; i++) {
            Thread *t = &threads[place][i];
            if (barrier && t->done) { report[0] = DIVERGED; report[1] = barrier; return; }
            t->barrier = 0;
            if (barrier) continue;
            report[2] += t->steps;
            longest = t->steps > longest ? t->steps : longest;
            report[4] = longest > report[4] ? longest : report[4];
            if (i % 32 == 31 || i == ntid - 1) report[3] += longest, longest = 0;
        }
        if (!barrier) busy[place] = 0, live--;
    } while (live || next < blocks);
}
