/* BCC mentions PAGE_SIZE only in map macros that these programs do not use. */
