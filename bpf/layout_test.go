package bpf

import (
	"encoding/binary"
	"reflect"
	"strings"
	"testing"

	"github.com/cilium/ebpf/btf"

	"meshflow/internal/testenv"
	of "meshflow/openflow"
)

// These tests need no kernel, so that they also run under an emulator of another CPU.

// Records reach the kernel as Go lays them out, and a 32-bit CPU aligns them otherwise than BPF does.
func TestLayoutOfRecordsIsThatOfTheObject(t *testing.T) {
	spec, err := loadC()
	testenv.Check(t, err)
	if probe := []byte{1, 2}; spec.ByteOrder.Uint16(probe) != binary.NativeEndian.Uint16(probe) {
		t.Fatalf("the embedded object is %v", spec.ByteOrder)
	}
	for name, record := range map[string]any{
		"arrivals": cArrivals{}, "counter": cCounter{}, "flow_id": cFlowId{}, "flow_key": cFlowKey{}, "bypass_key": cBypassKey{},
		"interface": cInterface{}, "mask_list": cMaskList{}, "meter": cMeter{}, "neighbor_id": cNeighborId{}, "port": cPort{},
		"port_counter": cPortCounter{}, "program": cProgram{}, "punt": cPunt{}, "settings": cSettings{}, "versions": cVersions{},
		"talker": cTalker{}, "gateway_config": cGatewayConfig{}, "gateway_rule": cGatewayRule{}, "gateway": cGateway{},
		"prefix_id": cPrefixId{}, "connection_id": cConnectionId{}, "connection": cConnection{}, "routing": cRouting{},
	} {
		var inC *btf.Struct
		testenv.Check(t, spec.Types.TypeByName(name, &inC))
		compareLayout(t, name, reflect.TypeOf(record), inC)
	}
}

func compareLayout(t *testing.T, path string, inGo reflect.Type, inC btf.Type) {
	if size, _ := btf.Sizeof(inC); size != int(inGo.Size()) {
		t.Errorf("%s has %d bytes in C, and %d in Go", path, size, inGo.Size())
	}
	switch inC := btf.UnderlyingType(inC).(type) {
	case *btf.Array:
		compareLayout(t, path+"[]", inGo.Elem(), inC.Type)
	case *btf.Struct:
		for _, member := range inC.Members {
			if member.Name == "" { // a union, of which Go has the first member
				continue
			}
			path := path + "." + member.Name
			goName := strings.ReplaceAll(member.Name, "_", "")
			field, ok := inGo.FieldByNameFunc(func(name string) bool { return strings.EqualFold(name, goName) })
			if !ok || field.Offset != uintptr(member.Offset.Bytes()) {
				t.Fatalf("%s is at %d in C; Go has %+v", path, member.Offset.Bytes(), field)
			}
			compareLayout(t, path, field.Type, member.Type)
		}
	}
}

// The datapath applies a patch to a word as it lies in the packet, whatever the CPU's byte order.
func TestLayoutOfPatchesIsThatOfThePacket(t *testing.T) {
	for _, c := range []struct {
		field       of.Field
		to          string
		offset      uint8
		value, mask string
	}{
		{of.FieldIPv4Dst, "\x0a\x01\x02\x03", 16, "\x0a\x01\x02\x03", "\xff\xff\xff\xff"},
		{of.FieldTCPDst, "\x1f\x90", 0, "\x00\x00\x1f\x90", "\x00\x00\xff\xff"},
	} {
		action := of.Action{Type: of.ActionSetField}
		action.Field.Field, action.Field.Value = c.field, []byte(c.to)
		op := new(compiler).action(action, false)[0]
		if op.Offset != c.offset || string(bytesOf(&op.Value)) != c.value || string(bytesOf(&op.Mask)) != c.mask {
			t.Errorf("%v: % x under % x at %d", c.field, bytesOf(&op.Value), bytesOf(&op.Mask), op.Offset)
		}
	}
}
