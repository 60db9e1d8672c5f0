// All that a Cortex-M4 needs before the C library's own start: a vector table, and its FPU on.
extern void _start(void);  // NOLINT(bugprone-reserved-identifier)

static void reset(void) {
  *(volatile unsigned long*)0xE000ED88 |= 0xFUL << 20;  // CPACR
  __asm__ volatile("dsb\nisb");
  _start();
}

__attribute__((section(".vectors"), used)) static const struct {
  unsigned long stack;
  void (*reset)(void);
} vectors = {0x20400000, reset};
