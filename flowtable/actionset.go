package flowtable

import (
	"slices"

	of "meshflow/openflow"
)

// actionOrder lists the supported actions in the order in which an action set runs them.
var actionOrder = []of.ActionType{
	of.ActionCopyTTLIn, of.ActionPopVLAN, of.ActionPopMPLS, of.ActionPushMPLS, of.ActionPushVLAN,
	of.ActionCopyTTLOut, of.ActionDecMPLSTTL, of.ActionDecTTL, of.ActionSetMPLSTTL, of.ActionSetTTL,
	of.ActionSetField, of.ActionSetQueue, of.ActionGroup, of.ActionOutput,
}

// The last slots of an action set. A group overrides an output.
const (
	slotQueue = 61 + iota
	slotGroup
	slotOutput
)

// Slot returns the position of a in an action set, below 64. A later action
// replaces an earlier one in the same slot, and slots run in ascending order.
func Slot(a of.Action) int {
	switch a.Type {
	case of.ActionSetField:
		return len(actionOrder) + int(a.Field.Field)
	case of.ActionSetQueue:
		return slotQueue
	case of.ActionGroup:
		return slotGroup
	case of.ActionOutput:
		return slotOutput
	}
	return slices.Index(actionOrder, a.Type)
}

// actionSet keeps the last action of each slot, and sorts them into the order of execution.
func actionSet(actions []of.Action) []of.Action {
	set := slices.Clone(actions)
	slices.Reverse(set)
	slices.SortStableFunc(set, func(a, b of.Action) int { return Slot(a) - Slot(b) })
	set = slices.CompactFunc(set, func(a, b of.Action) bool { return Slot(a) == Slot(b) })
	if n := len(set); n >= 2 && set[n-2].Type == of.ActionGroup {
		return set[:n-1]
	}
	return set
}
