package bpf

import (
	"errors"
	"fmt"
	"runtime"
	"sync"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// A writer updates maps. After the first error it does nothing, so that callers
// check once, at the end. Keys and values are pointers to records.
type writer struct {
	maps map[string]*ebpf.Map
	err  error
}

func (w *writer) put(name string, key, value any) {
	if w.err != nil {
		return
	}
	err := w.maps[name].Put(key, value)
	// The kernel refills its cache of hash elements in the background, and a burst can outrun that.
	for pause := time.Millisecond; errors.Is(err, unix.ENOMEM) && pause < time.Second; pause *= 2 {
		time.Sleep(pause)
		err = w.maps[name].Put(key, value)
	}
	if err != nil {
		w.err = fmt.Errorf("write map %s: %w", name, err)
	}
}

func (w *writer) delete(name string, key any) {
	if w.err != nil {
		return
	}
	if err := w.maps[name].Delete(key); err != nil {
		w.err = fmt.Errorf("delete from map %s: %w", name, err)
	}
}

// reconcileMap changes a hash map's contents from have to want. It keeps have equal to the map, also if a write fails.
func reconcileMap[K, V comparable](w *writer, name string, have, want map[K]V) {
	for key, value := range want {
		if old, ok := have[key]; !ok || old != value {
			w.put(name, &key, &value)
		}
		if w.err == nil {
			have[key] = value
		}
	}
	for key := range have {
		if _, wanted := want[key]; wanted {
			continue
		}
		w.delete(name, &key)
		if w.err == nil {
			delete(have, key)
		}
	}
}

// atLowPriority runs f on a thread with a high nice value: routing must not wait for the verifier.
func atLowPriority(f func()) {
	const niceness = 15
	var thread sync.WaitGroup
	thread.Go(func() {
		runtime.LockOSThread()              // and never unlocked, so that the thread ends with the goroutine
		if unix.Gettid() == unix.Getpid() { // the main thread never ends, so occupy it and use another
			defer runtime.UnlockOSThread()
			atLowPriority(f)
			return
		}
		_ = unix.Setpriority(unix.PRIO_PROCESS, 0, niceness) // f works at any priority
		f()
	})
	thread.Wait()
}

// bytesOf returns a record as the datapath sees it.
func bytesOf[T any](record *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(record)), unsafe.Sizeof(*record))
}

// A gracePeriod waits for the BPF programs that are running now to return.
// The kernel does just that at the end of every update to a map of maps.
type gracePeriod struct{ outer, inner *ebpf.Map }

func newGracePeriod() (*gracePeriod, error) {
	spec := &ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 4, MaxEntries: 1}
	inner, err := ebpf.NewMap(spec)
	if err != nil {
		return nil, err
	}
	outer, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.ArrayOfMaps, KeySize: 4, ValueSize: 4, MaxEntries: 1, InnerMap: spec})
	if err != nil {
		return nil, errors.Join(err, inner.Close())
	}
	return &gracePeriod{outer, inner}, nil
}

func (g *gracePeriod) wait() error { return g.outer.Put(uint32(0), g.inner) }

func (g *gracePeriod) close() error {
	if g == nil {
		return nil
	}
	return errors.Join(g.outer.Close(), g.inner.Close())
}
