"""What flows after these outages and these actions, in DC or in AC, on plain arrays."""
