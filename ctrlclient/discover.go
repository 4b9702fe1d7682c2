package ctrlclient

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"
)

const (
	maxDiscovered = 8
	// A beacon can be a little ahead of the routes that lead back, and TCP would wait a second to try again.
	firstDialTimeout = 250 * time.Millisecond
	// minRetryInterval limits the connection attempts that a flood of beacons can cause.
	minRetryInterval = time.Second
)

// An Advert is what a beacon says of a controller.
type Advert struct {
	Address    netip.AddrPort
	TLS        bool
	ID         uint64
	ValidUntil time.Time
}

// Target returns what a switch would dial.
func (a Advert) Target() Target {
	return Target{TLS: a.TLS, Host: a.Address.Addr().String(), Port: a.Address.Port()}
}

// discovered is the part of a controller that is known only by its beacons.
type discovered struct {
	Advert
	stop          context.CancelFunc // nil until it is dialled
	everConnected bool
}

// Discover takes a trusted beacon. Its controller is dialled until the beacons have ceased and the
// connection is down. It reports whether the controller is new, or has been lost since its last beacon.
func (s *Switch) Discover(a Advert) (isNew bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	at := slices.IndexFunc(s.controllers, func(c *controller) bool {
		return c.target == a.Target() || c.discovered == nil && slices.Contains(c.endpoints, a.Address)
	})
	if at < 0 {
		if !s.makeRoom() {
			return false, fmt.Errorf("%d other controllers have been discovered, which is the limit", maxDiscovered)
		}
		c := &controller{target: a.Target(), retryNow: make(chan struct{}, 1), discovered: &discovered{Advert: a}}
		s.controllers = append(s.controllers, c)
		wakeUp(s.discoveries)
		return true, nil
	}
	c := s.controllers[at]
	if c.discovered != nil && a.ValidUntil.After(c.discovered.ValidUntil) {
		c.discovered.Advert = a
	}
	if c.conn == nil && (c.lost || time.Since(c.lastRetryNow) > minRetryInterval) {
		c.lastRetryNow = time.Now()
		wakeUp(c.retryNow)
	}
	isNew = c.lost
	c.lost = false
	return isNew, nil
}

// makeRoom reports whether another controller may be discovered. At the limit it
// removes one that has been tried and has never connected. It needs the lock.
func (s *Switch) makeRoom() bool {
	all := slices.DeleteFunc(slices.Clone(s.controllers), func(c *controller) bool { return c.discovered == nil })
	if len(all) < maxDiscovered {
		return true
	}
	at := slices.IndexFunc(all, func(c *controller) bool { return !c.discovered.everConnected && c.lastError != "" })
	if at >= 0 {
		s.removeDiscovered(all[at])
	}
	return at >= 0
}

// removeDiscovered stops dialling a discovered controller. It needs the lock.
func (s *Switch) removeDiscovered(c *controller) {
	if c.discovered.stop != nil {
		c.discovered.stop()
	}
	s.controllers = slices.DeleteFunc(s.controllers, func(other *controller) bool { return other == c })
	s.updateBypass()
	s.dirty = true
	s.commit()
}

// ConnectDiscovered does for the controllers of Discover what Connect does for one, until ctx ends.
func (s *Switch) ConnectDiscovered(ctx context.Context) {
	var dialling sync.WaitGroup
	defer dialling.Wait()
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.discoveries:
		}
		s.lockAndCommit(func() {
			for _, c := range s.controllers {
				if c.discovered == nil || c.discovered.stop != nil {
					continue
				}
				own, stop := context.WithCancel(ctx)
				c.discovered.stop = stop
				dialling.Go(func() {
					defer stop()
					time.Sleep(10*time.Millisecond + rand.N(10*time.Millisecond)) // for the route to reach the kernel
					s.keepConnected(own, c)
				})
			}
		})
	}
}

// expireDiscovered removes a discovered controller whose beacons have ceased.
func (s *Switch) expireDiscovered(c *controller) {
	s.lockAndCommit(func() {
		if c.discovered != nil && time.Now().After(c.discovered.ValidUntil) {
			s.config.Log.Info("a discovered controller has stopped its beacons, and is dialled no more", "controller", c.target)
			s.removeDiscovered(c)
		}
	})
}
