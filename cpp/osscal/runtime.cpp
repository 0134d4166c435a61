#include "osscal/runtime.hpp"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cmath>
#include <condition_variable>
#include <ctime>
#include <exception>
#include <mutex>
#include <thread>

#if defined(_OPENMP)
#include <omp.h>
#endif
#if defined(_OPENMP) && defined(__GNUC__) && !defined(__clang__) && !defined(_WIN32)
#include <pthread.h>
#define OSSCAL_GNU_OPENMP
#endif
#if defined(_OPENMP) && defined(__linux__)
#include <sched.h>
#endif

namespace osscal {
namespace {

using Clock = std::chrono::steady_clock;
using Seconds = std::chrono::duration<double>;
constexpr auto kObserverInterval = std::chrono::milliseconds(100);

struct Abandoned {};

// Correlations of distant points underflow, and x86 takes a hundred cycles over each subnormal.
class FlushSubnormals {
#if defined(EIGEN_VECTORIZE_SSE2)
 public:
  FlushSubnormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_;
#endif
};

// MinGW's exp and log use the x87 unit, which rounds to 53 bits on Python's threads and to 64 on
// OpenMP's. A result would then depend on the thread that took the task.
class SamePrecision {
#if defined(__MINGW32__) && defined(__x86_64__)
 public:
  SamePrecision() {
    const unsigned short extended = 0x37f;
    __asm__ volatile("fnstcw %0; fldcw %1" : "=m"(saved_) : "m"(extended) : "memory");
  }
  ~SamePrecision() { __asm__ volatile("fldcw %0" : : "m"(saved_) : "memory"); }

 private:
  unsigned short saved_;
#endif
};

// Under OMP_PROC_BIND or OMP_PLACES, a thread that starts a team is pinned to one core for good,
// and so is every process that it starts later.
class KeepAffinity {
#if defined(_OPENMP) && defined(__linux__)
 public:
  KeepAffinity()
      : is_saved_(omp_get_proc_bind() != omp_proc_bind_false &&
                  sched_getaffinity(0, sizeof(cores_), cores_) == 0) {}
  ~KeepAffinity() {
    if (is_saved_) sched_setaffinity(0, sizeof(cores_), cores_);
  }

 private:
  cpu_set_t cores_[8];  // one holds only 1,024
  bool is_saved_;
#endif
};

// The processor time of the calling thread, or the wall time where there is no such clock.
double own_seconds() {
#if defined(CLOCK_THREAD_CPUTIME_ID)
  timespec now{};
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
  return static_cast<double>(now.tv_sec) + 1e-9 * static_cast<double>(now.tv_nsec);
#else
  return Seconds(Clock::now().time_since_epoch()).count();
#endif
}

// A running mean that fades, so that teams are tried again after a busy spell. Updates may race:
// one that is lost does no harm.
class TeamDelay {
 public:
  double now() const { return seconds_ * std::exp2(-Seconds(Clock::now() - when_.load()).count()); }
  void add(double seconds) {
    seconds_ = 0.875 * now() + 0.125 * std::clamp(seconds, 0.0, kLongestDelay);
    when_ = Clock::now();
  }

 private:
  static constexpr double kLongestDelay = 0.02;  // a few of the scheduler's turns
  std::atomic<double> seconds_{0.0};
  std::atomic<Clock::time_point> when_{Clock::time_point()};
} recent_delay;

// Runs `work` on each thread of a team that includes the caller.
//
// GNU OpenMP waits for ever, in a forked child, on the parent's pool of threads. So the pool is
// released before each fork, and the next team makes a new one. Before GCC 9 it cannot be released;
// there the team is nested in a team of one, because the threads of a nested team are not pooled.
template <typename Work>
void on_team([[maybe_unused]] int size, const Work& work) {
  [[maybe_unused]] const KeepAffinity keep;
#if defined(OSSCAL_GNU_OPENMP) && defined(OSSCAL_HAS_OMP_PAUSE)
  static std::once_flag registered;
  std::call_once(registered, [] {
    pthread_atfork([] { omp_pause_resource_all(omp_pause_soft); }, nullptr, nullptr);
  });
#elif defined(OSSCAL_GNU_OPENMP)
#pragma omp parallel num_threads(1)
#endif
#if defined(_OPENMP)
#pragma omp parallel num_threads(size)
#endif
  work();
}

}  // namespace

struct Runtime::Shared {
  Observer observer;
  std::thread::id owner = std::this_thread::get_id();
  Clock::time_point last_observed = Clock::now();
  std::atomic<Index> done{0};
  std::atomic<bool> abandoned{false};
};

bool has_openmp() {
#if defined(_OPENMP)
  return true;
#else
  return false;
#endif
}

double team_delay() { return recent_delay.now(); }

Runtime::Runtime(int threads, Observer observer)
    : threads_(has_openmp() ? std::max(threads, 1) : 1), shared_(std::make_shared<Shared>()) {
  shared_->observer = std::move(observer);
}

Runtime Runtime::serial() const {
  Runtime copy = *this;
  copy.threads_ = 1;
  return copy;
}

void Runtime::advance(Index units) const { shared_->done += units; }

void Runtime::check() const {
  if (shared_->abandoned) throw Abandoned{};
  if (!shared_->observer || std::this_thread::get_id() != shared_->owner) return;
  const auto now = Clock::now();
  if (now - shared_->last_observed < kObserverInterval) return;
  shared_->last_observed = now;
  shared_->observer(shared_->done);
}

void Runtime::in_turn(Index count, const Task& task, const Runtime& inner) const {
  [[maybe_unused]] const FlushSubnormals flush;
  [[maybe_unused]] const SamePrecision precision;
  for (Index i = 0; i < count; ++i) {
    check();
    task(i, 0, inner);
  }
}

void Runtime::for_each(Index count, const Task& task) const {
  const int team = static_cast<int>(std::min<Index>(threads_, count));
  if (team <= 1) return in_turn(count, task, threads_ == 1 ? *this : serial());

  const Runtime inner = serial();
  std::atomic<Index> next{0};
  std::mutex mutex;
  std::condition_variable left;
  int workers = 0, working = 0;
  double longest = 0.0;
  std::exception_ptr failure;
  const auto start = Clock::now();
  on_team(team, [&] {
    [[maybe_unused]] const FlushSubnormals flush;
    [[maybe_unused]] const SamePrecision precision;
    const double begun = own_seconds();
    const auto guarded = [&](const auto& work) {
      try {
        work();
      } catch (...) {
        if (!shared_->abandoned.exchange(true)) failure = std::current_exception();
      }
    };
    std::unique_lock lock(mutex);
    const int worker = workers++;
    ++working;
    lock.unlock();
    guarded([&] {
      for (Index i = next++; i < count; i = next++) {
        check();
        task(i, worker, inner);
      }
    });
    lock.lock();
    longest = std::max(longest, own_seconds() - begun);
    --working;
    left.notify_all();
    // The owner sleeps while the last tasks finish, but wakes to look for Ctrl-C.
    while (std::this_thread::get_id() == shared_->owner &&
           !left.wait_for(lock, kObserverInterval, [&] { return working == 0; })) {
      lock.unlock();
      guarded([&] { check(); });
      lock.lock();
    }
  });
  recent_delay.add(Seconds(Clock::now() - start).count() - longest);
  if (failure) {
    shared_->abandoned = false;
    std::rethrow_exception(failure);
  }
}

void Runtime::for_each_matrix(Index count, Index order, const Task& task) const {
  const bool too_few = order >= kLargeOrder && count < threads_;
  const bool uneven = order >= 1500 && count < 4 * threads_;
  const bool too_large_for_one_each = order >= 4000;
  if (too_few || uneven || too_large_for_one_each) return in_turn(count, task, *this);
  for_each(count, task);
}

}  // namespace osscal
