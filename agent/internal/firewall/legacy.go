package firewall

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A legacyFamily is iptables-legacy or ip6tables-legacy.
type legacyFamily struct {
	command      string
	tableList    string
	domain       int
	level        int
	targetOffset int // the place of that field in a rule
}

var legacyFamilies = []legacyFamily{
	{"iptables-legacy", "/proc/thread-self/net/ip_tables_names", unix.AF_INET, unix.SOL_IP, 88},
	{"ip6tables-legacy", "/proc/thread-self/net/ip6_tables_names", unix.AF_INET6, unix.SOL_IPV6, 140},
}

// legacyChains are those that see forwarded packets, by hook.
var legacyChains = [...]string{
	unix.NF_INET_PRE_ROUTING: "PREROUTING", unix.NF_INET_FORWARD: "FORWARD", unix.NF_INET_POST_ROUTING: "POSTROUTING",
}

// tableInfo is the kernel's struct ipt_getinfo. A chain's rules lie from its Entry up to its Policy.
type tableInfo struct {
	Name          [32]byte
	ValidHooks    uint32
	Entry, Policy [5]uint32
	Rules, Size   uint32
}

// tableEntries is the start of the kernel's struct ipt_get_entries.
type tableEntries struct {
	Name  [32]byte
	Size  uint32
	First [0]uint64
}

const (
	getInfo    = 64 // IPT_SO_GET_INFO
	getEntries = 65
)

// readLegacy returns an effect for each table that does anything to forwarded packets.
func readLegacy() (effects []Effect, hasNAT bool, err error) {
	for _, family := range legacyFamilies {
		names, err := os.ReadFile(family.tableList)
		if err != nil && !errors.Is(err, os.ErrNotExist) {
			return nil, false, err
		}
		for name := range strings.FieldsSeq(string(names)) {
			hasNAT = hasNAT || name == "nat"
			finding, err := family.inspect(name)
			if err != nil {
				return nil, false, fmt.Errorf("table %s: %w", name, err)
			}
			if finding != "" {
				statement := fmt.Sprintf("%s -t %s: %s", family.command, name, finding)
				effects = append(effects, Effect{Action: Other, Stateful: true, statement: statement})
			}
		}
	}
	return effects, hasNAT, nil
}

// inspect says what a table does to forwarded packets, or returns "" if the chains that they pass are empty and accept.
func (f legacyFamily) inspect(name string) (finding string, err error) {
	socket, err := unix.Socket(f.domain, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
	if err != nil {
		return "", err
	}
	defer unix.Close(socket)
	var info tableInfo
	copy(info.Name[:], name)
	if err := f.get(socket, getInfo, unsafe.Pointer(&info), unsafe.Sizeof(info)); err != nil {
		return "", err
	}
	var hooks []int
	for hook, chain := range legacyChains {
		if chain == "" || info.ValidHooks&(1<<hook) == 0 {
			continue
		}
		if info.Entry[hook] != info.Policy[hook] {
			return chain + " has rules", nil
		}
		hooks = append(hooks, hook)
	}

	const start = unsafe.Offsetof(tableEntries{}.First)
	buffer := make([]byte, start+uintptr(info.Size))
	copy(buffer, name)
	binary.NativeEndian.PutUint32(buffer[unsafe.Offsetof(tableEntries{}.Size):], info.Size)
	if err := f.get(socket, getEntries, unsafe.Pointer(&buffer[0]), uintptr(len(buffer))); err != nil {
		return "", err
	}
	for _, hook := range hooks {
		const targetHeader, accept = 32, -verdictAccept - 1
		policy := buffer[start:][info.Policy[hook]:]
		target := policy[binary.NativeEndian.Uint16(policy[f.targetOffset:]):]
		if int32(binary.NativeEndian.Uint32(target[targetHeader:])) != accept {
			return legacyChains[hook] + " has the policy DROP", nil
		}
	}
	return "", nil
}

func (f legacyFamily) get(socket, option int, buffer unsafe.Pointer, size uintptr) error {
	length := uint32(size)
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(socket), uintptr(f.level), uintptr(option),
		uintptr(buffer), uintptr(unsafe.Pointer(&length)), 0)
	if errno != 0 {
		return errno
	}
	return nil
}
