int kalmanac_self_test(void);

int main(void) { return kalmanac_self_test(); }
