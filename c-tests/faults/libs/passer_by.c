// A library that is opened and closed over and over, with data that a collection has to scan.
void *passing_data[32768];
__thread void *passing_thread_local;
