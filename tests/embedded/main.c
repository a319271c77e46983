int kalmanac_self_test(void);

int main(void) { return kalmanac_self_test(); }

/* The host's prebuilt `core` names this, but a library that aborts on panic never calls it. */
void rust_eh_personality(void) { __builtin_trap(); }
