; Runs generated functions: for Python, for XLA's foreign calls, and on several cores.
; `platforms.py` adds the clock and the processor's flags.
;
; A layout is {function, lanes, scratch bytes, arguments, arguments and results, nanoseconds left
; until it is hot, how often it has been replaced}, and then the entries and the bytes of one
; member's share of each of those arrays.
%Layout = type {ptr, i64, i64, i64, i64, i64, i64, [0 x {i64, i64}]}
%Slot = type {ptr, i64}
; layout, slots, members, next member, stop (1 if asked, 2 without memory), helpers at work,
; whether they were called, the interrupts and the time when last seen, Python's thread or null
%Job = type {ptr, ptr, i64, i64, i64, i64, i64, i64, i64, ptr}
; work left until the next poll, job, whether it is the calling thread, its own rounding flags, and
; how often the function had been replaced when it was called
%Worker = type {i64, ptr, i1, i32, i64}

@impulsive_idle_cores = dso_local global i64 0
@impulsive_interrupts = dso_local global i64 0
@impulsive_when_hot = dso_local global ptr null
@stopped = private constant [12 x i8] c"interrupted\00"
@no_memory = private constant [14 x i8] c"out of memory\00"
@misfit = private constant [35 x i8] c"an array does not fit the function\00"

declare ptr @malloc(i64)
declare void @free(ptr)
declare i64 @llvm.smin.i64(i64, i64)
declare i32 @PyThread_start_new_thread(ptr, ptr)
declare ptr @PyEval_SaveThread()
declare void @PyEval_RestoreThread(ptr)
declare i32 @PyErr_CheckSignals()
declare ptr @PyTuple_GetItem(ptr, i64)
declare i32 @PyObject_GetBuffer(ptr, ptr, i32)
declare void @PyBuffer_Release(ptr)

; Counts time off the job's layout. When that runs out, a new thread has the code optimised.
define private void @warm(ptr %job, i64 %elapsed) {
entry:
  %layout = load ptr, ptr %job
  %left.at = getelementptr %Layout, ptr %layout, i64 0, i32 5
  %seen = load atomic i64, ptr %left.at monotonic, align 8
  %cool = icmp sgt i64 %seen, 0
  br i1 %cool, label %count, label %done
count:
  %left = atomicrmw sub ptr %left.at, i64 %elapsed seq_cst
  %was_cool = icmp sgt i64 %left, 0
  %spent = icmp sle i64 %left, %elapsed
  %callback = load atomic ptr, ptr @impulsive_when_hot seq_cst, align 8
  %heard = icmp ne ptr %callback, null
  %turned = and i1 %was_cool, %spent
  %due = and i1 %turned, %heard
  br i1 %due, label %start, label %done
start:
  call i32 @PyThread_start_new_thread(ptr %callback, ptr %layout)
  br label %done
done:
  ret void
}

; The time since the job last looked at the clock counts as heat, and so does `extra`. Returns
; whether an eighth of a second has begun since then.
define private i1 @look_at_clock(ptr %job, i64 %extra) {
  %then.at = getelementptr %Job, ptr %job, i64 0, i32 8
  %then = load i64, ptr %then.at
  %now = call i64 @now()
  store i64 %now, ptr %then.at
  %elapsed = sub i64 %now, %then
  %heat = add i64 %elapsed, %extra
  call void @warm(ptr %job, i64 %heat)
  %changed = xor i64 %now, %then
  %later = icmp uge i64 %changed, 134217728
  ret i1 %later
}

define private void @help(ptr %job) {
  call void @work(ptr %job, i1 false)
  atomicrmw add ptr @impulsive_idle_cores, i64 1 seq_cst
  %helpers = getelementptr %Job, ptr %job, i64 0, i32 5
  atomicrmw sub ptr %helpers, i64 1 seq_cst
  ret void
}

; Helpers are called only once a job has proved long, so a short one never pays for threads.
define private void @call_helpers(ptr %job) {
entry:
  %helpers = getelementptr %Job, ptr %job, i64 0, i32 5
  %members.at = getelementptr %Job, ptr %job, i64 0, i32 2
  %members = load i64, ptr %members.at
  %next.at = getelementptr %Job, ptr %job, i64 0, i32 3
  br label %ask
ask:
  %next = load atomic i64, ptr %next.at seq_cst, align 8
  %at_work = load atomic i64, ptr %helpers seq_cst, align 8
  %claimed = add i64 %next, %at_work
  %needed = icmp slt i64 %claimed, %members
  br i1 %needed, label %claim, label %done
claim:
  %idle = atomicrmw sub ptr @impulsive_idle_cores, i64 1 seq_cst
  %free = icmp sgt i64 %idle, 0
  br i1 %free, label %start, label %give_back
start:
  atomicrmw add ptr %helpers, i64 1 seq_cst
  %thread = call i32 @PyThread_start_new_thread(ptr @help, ptr %job)
  %refused = icmp eq i32 %thread, -1
  br i1 %refused, label %undo, label %ask
undo:
  atomicrmw sub ptr %helpers, i64 1 seq_cst
  br label %give_back
give_back:
  atomicrmw add ptr @impulsive_idle_cores, i64 1 seq_cst
  br label %done
done:
  ret void
}

; Stops the job on Ctrl-C. Python's handlers run here, and what they raise stays set.
define private void @listen(ptr %job) {
entry:
  %stop = getelementptr %Job, ptr %job, i64 0, i32 4
  %thread.at = getelementptr %Job, ptr %job, i64 0, i32 9
  %thread = load ptr, ptr %thread.at
  %seen.at = getelementptr %Job, ptr %job, i64 0, i32 7
  %seen = load i64, ptr %seen.at
  %interrupts = load atomic i64, ptr @impulsive_interrupts seq_cst, align 8
  %new = icmp ne i64 %seen, %interrupts
  br i1 %new, label %halt, label %clock
clock:
  %later = call i1 @look_at_clock(ptr %job, i64 0)
  %flag = load atomic i64, ptr %stop seq_cst, align 8
  %going = icmp eq i64 %flag, 0
  %direct = icmp ne ptr %thread, null
  %ready = and i1 %later, %going
  %due = and i1 %ready, %direct
  br i1 %due, label %python, label %done
python:
  call void @PyEval_RestoreThread(ptr %thread)
  %raised = call i32 @PyErr_CheckSignals()
  call ptr @PyEval_SaveThread()
  %bad = icmp ne i32 %raised, 0
  br i1 %bad, label %halt, label %done
halt:
  store atomic i64 1, ptr %stop seq_cst, align 8
  br label %done
done:
  ret void
}

; Generated code calls this after each 200,000 operations, about 50 microseconds. It is told to
; return if the job has stopped, or if there is better code.
define i32 @impulsive_poll(ptr %worker) {
entry:
  store i64 200000, ptr %worker
  %job.at = getelementptr %Worker, ptr %worker, i64 0, i32 1
  %job = load ptr, ptr %job.at
  %owner.at = getelementptr %Worker, ptr %worker, i64 0, i32 2
  %owner = load i1, ptr %owner.at
  br i1 %owner, label %own, label %done
own:
  %flags.at = getelementptr %Worker, ptr %worker, i64 0, i32 3
  %flags = load i32, ptr %flags.at
  call void @restore_flags(i32 %flags)
  call void @listen(ptr %job)
  %called.at = getelementptr %Job, ptr %job, i64 0, i32 6
  %called = load i64, ptr %called.at
  store i64 1, ptr %called.at
  %first = icmp eq i64 %called, 0
  br i1 %first, label %summon, label %resume
summon:
  call void @call_helpers(ptr %job)
  br label %resume
resume:
  call i32 @flush_subnormals()
  br label %done
done:
  %stop.at = getelementptr %Job, ptr %job, i64 0, i32 4
  %stop = load atomic i64, ptr %stop.at seq_cst, align 8
  %layout = load ptr, ptr %job
  %epoch.at = getelementptr %Layout, ptr %layout, i64 0, i32 6
  %epoch = load atomic i64, ptr %epoch.at seq_cst, align 8
  %own_epoch.at = getelementptr %Worker, ptr %worker, i64 0, i32 4
  %own_epoch = load i64, ptr %own_epoch.at
  %replaced = xor i64 %epoch, %own_epoch
  %either = or i64 %stop, %replaced
  %short = trunc i64 %either to i32
  ret i32 %short
}

; Takes a vector of members at a time until none is left, so a slow one holds up no queue. If the
; code is replaced meanwhile they start again, for it computes the same several times as fast.
define private void @work(ptr %job, i1 %owner) {
entry:
  %worker = alloca %Worker
  %layout = load ptr, ptr %job
  %epoch.at = getelementptr %Layout, ptr %layout, i64 0, i32 6
  %own_epoch.at = getelementptr %Worker, ptr %worker, i64 0, i32 4
  %lanes.at = getelementptr %Layout, ptr %layout, i64 0, i32 1
  %lanes = load i64, ptr %lanes.at
  %size.at = getelementptr %Layout, ptr %layout, i64 0, i32 2
  %size = load i64, ptr %size.at
  %slots.at = getelementptr %Job, ptr %job, i64 0, i32 1
  %slots = load ptr, ptr %slots.at
  %members.at = getelementptr %Job, ptr %job, i64 0, i32 2
  %members = load i64, ptr %members.at
  %next = getelementptr %Job, ptr %job, i64 0, i32 3
  %stop = getelementptr %Job, ptr %job, i64 0, i32 4
  %flags = call i32 @flush_subnormals()
  %w1 = insertvalue %Worker {i64 200000, ptr null, i1 false, i32 0, i64 0}, ptr %job, 1
  %w2 = insertvalue %Worker %w1, i1 %owner, 2
  %w3 = insertvalue %Worker %w2, i32 %flags, 3
  store %Worker %w3, ptr %worker
  %padded = add i64 %size, 64
  %memory = call ptr @malloc(i64 %padded)
  %address = ptrtoint ptr %memory to i64
  %negated = sub i64 0, %address
  %gap = and i64 %negated, 63
  %scratch = getelementptr i8, ptr %memory, i64 %gap
  %none = icmp eq ptr %memory, null
  br i1 %none, label %starved, label %take
starved:
  atomicrmw max ptr %stop, i64 2 seq_cst
  br label %done
take:
  %first = atomicrmw add ptr %next, i64 %lanes seq_cst
  %left = sub i64 %members, %first
  %some = icmp sgt i64 %left, 0
  br i1 %some, label %compute, label %done
compute:
  %count = call i64 @llvm.smin.i64(i64 %left, i64 %lanes)
  %end = add i64 %first, %count
  %last = sub i64 %end, 1
  %bit = shl i64 1, %count
  %mask = sub i64 %bit, 1
  %epoch = load atomic i64, ptr %epoch.at seq_cst, align 8
  store i64 %epoch, ptr %own_epoch.at
  %function = load atomic ptr, ptr %layout seq_cst, align 8
  %halted = call i32 %function(ptr %scratch, ptr %worker, i64 %first, i64 %last, i64 %mask, ptr %slots)
  %fine = icmp eq i32 %halted, 0
  br i1 %fine, label %tick, label %again
again:
  %told = load atomic i64, ptr %stop seq_cst, align 8
  %only_replaced = icmp eq i64 %told, 0
  br i1 %only_replaced, label %compute, label %done
tick:
  %allowance = load i64, ptr %worker
  %less = sub i64 %allowance, 200
  store i64 %less, ptr %worker
  %spent = icmp slt i64 %less, 0
  br i1 %spent, label %poll, label %take
poll:
  call i32 @impulsive_poll(ptr %worker)
  %flag = load atomic i64, ptr %stop seq_cst, align 8
  %onward = icmp eq i64 %flag, 0
  br i1 %onward, label %take, label %done
done:
  call void @free(ptr %memory)
  call void @restore_flags(i32 %flags)
  ret void
}

define private i64 @run(ptr %layout, ptr %slots, i64 %members, ptr %thread) {
entry:
  %job = alloca %Job
  %interrupts = load atomic i64, ptr @impulsive_interrupts seq_cst, align 8
  %now = call i64 @now()
  %j0 = insertvalue %Job zeroinitializer, ptr %layout, 0
  %j1 = insertvalue %Job %j0, ptr %slots, 1
  %j2 = insertvalue %Job %j1, i64 %members, 2
  %j3 = insertvalue %Job %j2, i64 %interrupts, 7
  %j4 = insertvalue %Job %j3, i64 %now, 8
  %j5 = insertvalue %Job %j4, ptr %thread, 9
  store %Job %j5, ptr %job
  %helpers = getelementptr %Job, ptr %job, i64 0, i32 5
  atomicrmw sub ptr @impulsive_idle_cores, i64 1 seq_cst
  call void @work(ptr %job, i1 true)
  atomicrmw add ptr @impulsive_idle_cores, i64 1 seq_cst
  br label %join
join:
  %naps = phi i64 [0, %entry], [%more_naps, %wait]
  %at_work = load atomic i64, ptr %helpers seq_cst, align 8
  %alone = icmp eq i64 %at_work, 0
  br i1 %alone, label %done, label %wait
wait:
  call void @nap(i64 %naps)
  %more_naps = add i64 %naps, 1
  call void @listen(ptr %job)
  br label %join
done:
  ; Code that is called often is worth optimising, however brief it is.
  call i1 @look_at_clock(ptr %job, i64 20000)
  %stop.at = getelementptr %Job, ptr %job, i64 0, i32 4
  %stop = load atomic i64, ptr %stop.at seq_cst, align 8
  ret i64 %stop
}

; Fills slot i, and says whether the array holds a share for each member or, as an argument, one
; share for all. `length` is in entries (unit 0) or in bytes (unit 1).
define private i1 @place(ptr %layout, ptr %slots, i64 %i, i64 %members, ptr %data, i64 %length, i64 %unit) {
  %sizes = getelementptr %Layout, ptr %layout, i64 0, i32 7, i64 %i
  %share.at = getelementptr i64, ptr %sizes, i64 %unit
  %share = load i64, ptr %share.at
  %bytes.at = getelementptr i64, ptr %sizes, i64 1
  %bytes = load i64, ptr %bytes.at
  %given.at = getelementptr %Layout, ptr %layout, i64 0, i32 3
  %given = load i64, ptr %given.at
  %is_argument = icmp slt i64 %i, %given
  %single = icmp eq i64 %length, %share
  %shared = and i1 %single, %is_argument
  %all = mul i64 %share, %members
  %each = icmp eq i64 %length, %all
  %stride = select i1 %shared, i64 0, i64 %bytes
  %s0 = insertvalue %Slot poison, ptr %data, 0
  %s1 = insertvalue %Slot %s0, i64 %stride, 1
  %slot = getelementptr %Slot, ptr %slots, i64 %i
  store %Slot %s1, ptr %slot
  %fits = or i1 %shared, %each
  ret i1 %fits
}

; From Python: `arrays` is a tuple of the arguments and the results, which outlives the call.
; Returns the job's `stop`, or 3 for an array that does not fit.
define i64 @impulsive_call(ptr %layout, ptr %arrays, i64 %members) {
entry:
  %view = alloca [16 x i64]
  %total.at = getelementptr %Layout, ptr %layout, i64 0, i32 4
  %total = load i64, ptr %total.at
  %slots = alloca %Slot, i64 %total
  br label %test
test:
  %i = phi i64 [0, %entry], [%following, %check]
  %more = icmp slt i64 %i, %total
  br i1 %more, label %fetch, label %go
fetch:
  %array = call ptr @PyTuple_GetItem(ptr %arrays, i64 %i)
  %missing = icmp eq ptr %array, null
  br i1 %missing, label %refuse, label %open
open:
  %failed = call i32 @PyObject_GetBuffer(ptr %array, ptr %view, i32 0)
  %opened = icmp eq i32 %failed, 0
  br i1 %opened, label %check, label %refuse
check:
  %data = load ptr, ptr %view
  %length.at = getelementptr i64, ptr %view, i64 2
  %length = load i64, ptr %length.at
  call void @PyBuffer_Release(ptr %view)
  %fits = call i1 @place(ptr %layout, ptr %slots, i64 %i, i64 %members, ptr %data, i64 %length, i64 1)
  %following = add i64 %i, 1
  br i1 %fits, label %test, label %refuse
refuse:
  ret i64 3
go:
  %thread = call ptr @PyEval_SaveThread()
  %stop = call i64 @run(ptr %layout, ptr %slots, i64 %members, ptr %thread)
  call void @PyEval_RestoreThread(ptr %thread)
  ret i64 %stop
}

; These mirror XLA's c_api.h for foreign calls, version 0.3. Each starts with a size and an extension.
%Arrays = type {i64, ptr, i64, ptr, ptr}
%Frame = type {i64, ptr, ptr, ptr, i32, %Arrays, %Arrays}
%Buffer = type {i64, ptr, i32, ptr, i64, ptr}
%Version = type {i64, ptr, i32, i32}
%Extension = type {i64, i32, ptr, ptr}
%Api = type {i64, ptr, %Version, ptr, ptr}
%Error = type {i64, ptr, ptr, i32}

define private i64 @entries(ptr %buffer) {
entry:
  %rank.at = getelementptr %Buffer, ptr %buffer, i64 0, i32 4
  %rank = load i64, ptr %rank.at
  %shape.at = getelementptr %Buffer, ptr %buffer, i64 0, i32 5
  %shape = load ptr, ptr %shape.at
  br label %test
test:
  %i = phi i64 [0, %entry], [%following, %axis]
  %product = phi i64 [1, %entry], [%larger, %axis]
  %more = icmp slt i64 %i, %rank
  br i1 %more, label %axis, label %done
axis:
  %length.at = getelementptr i64, ptr %shape, i64 %i
  %length = load i64, ptr %length.at
  %larger = mul i64 %product, %length
  %following = add i64 %i, 1
  br label %test
done:
  ret i64 %product
}

define ptr @impulsive_handle(ptr %frame, ptr %layout) {
entry:
  %error = alloca %Error
  %total.at = getelementptr %Layout, ptr %layout, i64 0, i32 4
  %total = load i64, ptr %total.at
  %slots = alloca %Slot, i64 %total
  %extension.at = getelementptr %Frame, ptr %frame, i64 0, i32 1
  %extension = load ptr, ptr %extension.at
  %plain = icmp eq ptr %extension, null
  br i1 %plain, label %count, label %inspect
inspect:
  %kind.at = getelementptr %Extension, ptr %extension, i64 0, i32 1
  %kind = load i32, ptr %kind.at
  %asks_version = icmp eq i32 %kind, 1
  br i1 %asks_version, label %describe, label %count
describe:
  %metadata.at = getelementptr %Extension, ptr %extension, i64 0, i32 3
  %metadata = load ptr, ptr %metadata.at
  %version = getelementptr {i64, %Version, i32}, ptr %metadata, i64 0, i32 1
  store %Version {i64 24, ptr null, i32 0, i32 3}, ptr %version
  %traits = getelementptr {i64, %Version, i32}, ptr %metadata, i64 0, i32 2
  store i32 0, ptr %traits
  ret ptr null
count:
  %args.at = getelementptr %Frame, ptr %frame, i64 0, i32 5
  %args = load %Arrays, ptr %args.at
  %rets.at = getelementptr %Frame, ptr %frame, i64 0, i32 6
  %rets = load %Arrays, ptr %rets.at
  %given = extractvalue %Arrays %args, 2
  %wanted = extractvalue %Arrays %rets, 2
  %arguments = extractvalue %Arrays %args, 4
  %results = extractvalue %Arrays %rets, 4
  %found = add i64 %given, %wanted
  %complete = icmp eq i64 %found, %total
  br i1 %complete, label %size, label %fail
size:
  %first = load ptr, ptr %results
  %whole = call i64 @entries(ptr %first)
  %share.at = getelementptr %Layout, ptr %layout, i64 0, i32 7, i64 %given
  %share = load i64, ptr %share.at
  %members = udiv i64 %whole, %share
  br label %test
test:
  %i = phi i64 [0, %size], [%following, %check]
  %more = icmp slt i64 %i, %total
  br i1 %more, label %check, label %go
check:
  %is_argument = icmp slt i64 %i, %given
  %j = sub i64 %i, %given
  %argument.at = getelementptr ptr, ptr %arguments, i64 %i
  %result.at = getelementptr ptr, ptr %results, i64 %j
  %buffer.at = select i1 %is_argument, ptr %argument.at, ptr %result.at
  %buffer = load ptr, ptr %buffer.at
  %data.at = getelementptr %Buffer, ptr %buffer, i64 0, i32 3
  %data = load ptr, ptr %data.at
  %length = call i64 @entries(ptr %buffer)
  %fits = call i1 @place(ptr %layout, ptr %slots, i64 %i, i64 %members, ptr %data, i64 %length, i64 0)
  %following = add i64 %i, 1
  br i1 %fits, label %test, label %fail
go:
  %stop = call i64 @run(ptr %layout, ptr %slots, i64 %members, ptr null)
  %asked = icmp eq i64 %stop, 1
  %cause = select i1 %asked, ptr @stopped, ptr @no_memory
  %fine = icmp eq i64 %stop, 0
  br i1 %fine, label %done, label %fail
done:
  ret ptr null
fail:
  %message = phi ptr [@misfit, %count], [@misfit, %check], [%cause, %go]
  %filled = insertvalue %Error {i64 28, ptr null, ptr null, i32 10}, ptr %message, 2
  store %Error %filled, ptr %error
  %api.at = getelementptr %Frame, ptr %frame, i64 0, i32 2
  %api = load ptr, ptr %api.at
  %create.at = getelementptr %Api, ptr %api, i64 0, i32 4
  %create = load ptr, ptr %create.at
  %made = call ptr %create(ptr %error)
  ret ptr %made
}
