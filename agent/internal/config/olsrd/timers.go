package olsrd

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

// helloTimer sets the general value of a HELLO timer, and a rule for each interface that differs from it.
func (t *translator) helloTimer(defaults *device, devices []*device, name, otherwise, key string) {
	timer := func(d *device) time.Duration { return t.seconds(d.options.get(name, otherwise)) }
	common := defaults
	if allEqual(devices, timer) {
		common = devices[0]
	}
	if s := common.options[name]; s.stated() {
		t.set(s, "olsr-"+key, timer(common))
	}
	for _, d := range devices {
		if timer(d) != timer(common) {
			t.set(d.options[name], "olsr-interface", fmt.Sprintf("%s %s=%v", d.name, key, timer(d)))
		}
	}
}

// A floodTimer is a timer of TC, MID or HNA messages. olsrd has one for each interface, meshflow one for all.
type floodTimer struct {
	from  statement
	value time.Duration
}

// floodTimer picks the least value among the interfaces if sign is 1, and the greatest if it is -1.
func (t *translator) floodTimer(devices []*device, name, otherwise string, sign int) floodTimer {
	timer := func(d *device) time.Duration { return t.seconds(d.options.get(name, otherwise)) }
	chosen := slices.MinFunc(devices, func(a, b *device) int { return sign * cmp.Compare(timer(a), timer(b)) })
	if !allEqual(devices, timer) {
		stating := devices[slices.IndexFunc(devices, func(d *device) bool { return d.options[name].stated() })]
		t.warn(stating.options[name], "differs between interfaces: %v serves for all", timer(chosen))
	}
	return floodTimer{chosen.options.get(name, otherwise), timer(chosen)}
}

// floodTimers takes the shortest interval and the longest validity, so that nothing expires sooner than with olsrd.
func (t *translator) floodTimers(devices []*device) {
	read := func(message string) (interval, validity floodTimer) {
		const onTheWire = "288" // olsrd's 300 s, in the steps that a message can hold
		const shortest, longest = 1, -1
		return t.floodTimer(devices, message+"Interval", "5", shortest), t.floodTimer(devices, message+"ValidityTime", onTheWire, longest)
	}
	set := func(flag string, timer floodTimer) {
		t.set(timer.from, flag, timer.value)
		t.settings[len(t.settings)-1].Overridable = !timer.from.stated() // the mesh does not depend on olsrd's default
	}
	tcInterval, tcValidity := read("Tc")
	set("olsr-tc-interval", tcInterval)
	set("olsr-tc-validity", tcValidity)
	t.fisheye(tcInterval, tcValidity)
	for _, message := range [][2]string{{"Mid", "olsr-mid"}, {"Hna", "olsr-hna"}} {
		interval, validity := read(message[0])
		if interval.value < tcInterval.value {
			if interval.from.stated() {
				t.warn(interval.from, "is in effect %v: these messages leave with a TC", tcInterval.value)
			}
			if least := min(3*tcInterval.value, time.Hour); validity.value < least {
				validity.value = least
				t.warn(firstStated(validity.from, tcInterval.from), "makes %s-validity %v, to outlast three TCs", message[1], least)
			}
		}
		set(message[1]+"-interval", interval)
		set(message[1]+"-validity", validity)
	}
}

// firstStated returns a, if the file states it, and else b.
func firstStated(a, b statement) statement {
	if a.stated() {
		return a
	}
	return b
}

func (t *translator) fisheye(interval, validity floodTimer) {
	s := t.general.get("LinkQualityFishEye", "1")
	on := t.boolean(s)
	if on && !t.general.get("LinkQualityLevel", "2").is("0") && validity.value <= 8*interval.value {
		cause := firstStated(validity.from, interval.from)
		t.warn(cause, "turns LinkQualityFishEye off: distant routers hear every eighth TC, and would forget this one in between")
		t.set(cause, "olsr-fisheye", false)
	} else if s.stated() {
		t.set(s, "olsr-fisheye", on)
	}
}
