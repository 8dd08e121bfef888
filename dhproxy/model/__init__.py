"""The paper: state machine, phases, optimum, adversary. No I/O; imports no other part."""
