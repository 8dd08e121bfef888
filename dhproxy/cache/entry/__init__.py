"""An `entry`, its `prepared_head`, its `recoded` copies, and the `codec` for storing it."""
