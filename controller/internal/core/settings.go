package core

import (
	"cmp"
	"context"
	"strings"
	"time"

	"meshflow/controller/internal/settings"
)

// Check returns a setting as it would take effect, or why it cannot. It changes nothing.
func (c *Core) Check(ctx context.Context, s settings.Setting) (settings.Setting, error) {
	s, err := settings.Normalize(s)
	if err != nil {
		return nil, err
	}
	return call(ctx, c, func() (_ settings.Setting, err error) {
		switch s := s.(type) {
		case settings.Reservation:
			return c.traffic.Admit(s, time.Now())
		case settings.Slice:
			err = c.slices.Admit(s)
		case settings.AdminState:
			err = c.mastership.AdmitAdminState(s)
		case settings.Assignment:
			err = c.mastership.AdmitAssignment(s)
		}
		return s, cmp.Or(err, c.settings.Admit(s))
	})
}

// Apply adds or replaces a setting that has once passed Check.
func (c *Core) Apply(ctx context.Context, s settings.Setting) error {
	s, err := settings.Normalize(s)
	if err != nil {
		return err
	}
	return c.do(ctx, func() {
		c.settings.Put(s)
		c.settingChanged(s.Key())
	})
}

// Remove deletes a setting, if there is one.
func (c *Core) Remove(ctx context.Context, key string) error {
	return c.do(ctx, func() {
		c.settings.Remove(key)
		c.settingChanged(key)
	})
}

func (c *Core) settingChanged(key string) {
	switch kind, id, _ := strings.Cut(key, "/"); kind {
	case settings.KindMetric:
		c.mesh.SetMetric(c.settings.Metric)
	case settings.KindWatches:
		c.monitor.Reconcile(c.settings, id)
	case settings.KindReservations:
		c.traffic.ResetReservation(id)
	case settings.KindSlices:
		c.slices.Reconcile(c.sessions.Attached()...)
	case settings.KindMulticastRules:
		c.mesh.Changed.Multicast = true
	case settings.KindAnnouncements, settings.KindGatewayRules:
		c.policyChanged()
	case settings.KindRevocations:
		c.revocationChanged(id)
	case settings.KindRenewal:
		c.renewalChanged()
	case settings.KindAdminStates, settings.KindAssignments:
		c.mastership.SettingsChanged(time.Now())
	}
	c.mesh.Changed.Traffic = true
}
