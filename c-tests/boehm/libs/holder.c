// Static data of a library that is opened late.
void *holder_slots[1000];
