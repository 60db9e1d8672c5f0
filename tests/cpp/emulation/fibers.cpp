// One block at a time, whose threads take turns from barrier to barrier, each on a stack of its
// own.
#include <sys/mman.h>
#include <ucontext.h>

#include <array>
#include <mutex>
#include <utility>

#include "emulation.h"

namespace lagssm::emulation {
namespace {

constexpr size_t kMostThreads = 256;
constexpr size_t kStackBytes = (size_t{128} << 10) + 1088;  // staggered in the cache

using Context = std::array<void*, 5>;

// swapcontext would make a system call at every turn.
[[gnu::noinline]] void jump(Context& to) { __builtin_longjmp(to.data(), 1); }
void save_and_jump(Context& from, Context& to) {
  if (__builtin_setjmp(from.data()) == 0) jump(to);
}

// Through a pointer, or callers would trust it to keep the registers that it does not name.
void (*const volatile switch_between)(Context&, Context&) = save_and_jump;

struct Block {
  Context scheduler{};
  std::array<Context, kMostThreads> fibers{};
  const Launch* launch = nullptr;
  unsigned finished = 0;
  bool votes = false;
  bool outcome = false;
} block;

// Not inlined, since a fiber may go on in another thread, whose `place` is elsewhere.
[[gnu::noinline]] void yield() { switch_between(block.fibers[place.thread.x], block.scheduler); }

void fiber_main() {
  for (yield();; yield()) {
    block.launch->body();
    ++block.finished;
  }
}

void start_fiber(char* stack) {
  ucontext_t context;
  getcontext(&context);
  context.uc_stack = {.ss_sp = stack, .ss_flags = 0, .ss_size = kStackBytes};
  context.uc_link = nullptr;
  makecontext(&context, fiber_main, 0);
  if (__builtin_setjmp(block.scheduler.data()) == 0) setcontext(&context);
}

const char* start_fibers() {
  void (*const volatile start)(char*) = start_fiber;  // likewise
  auto* const stacks =
      static_cast<char*>(mmap(nullptr, kMostThreads * kStackBytes, PROT_READ | PROT_WRITE,
                              MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
  for (unsigned thread = 0; thread < kMostThreads; ++thread) {
    place.thread = {thread};
    start(stacks + thread * kStackBytes);
  }
  return stacks;
}

}  // namespace

bool wait_for_block(bool vote) {
  block.votes = block.votes || vote;
  yield();
  return block.outcome;
}

void run(const Launch& launch) {
  static std::mutex mutex;
  const std::scoped_lock lock(mutex);
  static const char* const stacks = start_fibers();
  launch.check();
  if (launch.threads > kMostThreads) throw std::length_error("the emulation has too few fibers");
  const std::vector<unsigned> threads = in_turns(launch.threads);
  block.launch = &launch;
  for (bool is_first = true; const unsigned index : in_turns(launch.blocks)) {
    std::vector<unsigned char> shared = launch.new_shared_memory();
    place = {{}, {index}, {launch.threads}, shared.data()};
    if (watch_block)
      watch_block(launch, std::exchange(is_first, false), stacks, kMostThreads * kStackBytes);
    for (block.finished = 0; block.finished == 0;
         block.outcome = std::exchange(block.votes, false)) {
      for (const unsigned thread : threads) {
        place.thread = {thread};
        switch_between(block.scheduler, block.fibers[thread]);
      }
    }
    if (block.finished < launch.threads)
      throw std::logic_error("only some threads of a block reached a barrier");
  }
}

}  // namespace lagssm::emulation
