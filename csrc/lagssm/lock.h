// The library's one mutex. It guards everything that is kept between calls.
//
// A child of fork() has only the thread that forked, so a mutex that another thread held would stay
// locked there for good. fork() therefore waits for this one, and the child starts with a new one.
// Python forks while it holds its own lock, so nothing here may call Python while holding ours.
#pragma once

#include <mutex>
#include <new>

#if __has_include(<pthread.h>) && !defined(_WIN32)
#include <pthread.h>
#define LAGSSM_HAS_FORK
#endif

namespace lagssm {

/// Holds the mutex while it lives. A thread may nest these.
class Lock {
 public:
  Lock() : guard_(mutex_) {}

 private:
  inline static std::recursive_mutex mutex_;
#ifdef LAGSSM_HAS_FORK
  inline static const int kForkHandlers = pthread_atfork(
      [] { mutex_.lock(); }, [] { mutex_.unlock(); }, [] { new (&mutex_) std::recursive_mutex; });
#endif

  std::scoped_lock<std::recursive_mutex> guard_;
};

}  // namespace lagssm
