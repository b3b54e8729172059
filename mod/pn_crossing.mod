TITLE An event a fixed wait after each upward crossing of a level

COMMENT
A source for NetCon. Unlike a NetCon on v, it places the crossing between two steps by
a straight line, and has a level of its own. The event is on time if its wait is
a step or more, and otherwise comes at the step's end.
ENDCOMMENT

NEURON {
    THREADSAFE
    POINT_PROCESS pn_crossing
    RANGE level, wait, t_below, v_below, t_above, v_above
}

UNITS { (mV) = (millivolt) }

PARAMETER {
    level = -10 (mV)
    wait = 0 (ms)
}

ASSIGNED {
    v (mV)
    t_below (ms)
    v_below (mV)
    t_above (ms)
    v_above (mV)
}

INITIAL {
    t_below = 0
    t_above = 0
    v_below = v
    v_above = v
    net_send(0, 1)
}

BEFORE STEP {
    if (v < level) {
        t_below = t
        v_below = v
    } else if (t_above <= t_below) {
        t_above = t
        v_above = v
    }
}

NET_RECEIVE (unused) {
    LOCAL due
    if (flag == 1) {
        WATCH (v > level) 2
    } else if (flag == 2) {
        due = t + wait
        if (t_above > t_below && v_below < level) {
            due = t_below + (t_above - t_below)*(level - v_below)/(v_above - v_below) + wait
        }
        if (due < t) { due = t }
        net_event(due)
    }
}
