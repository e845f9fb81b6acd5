;;; A thread keeps nothing for the mutexes that another has unlocked, and abandons just those that it still owns.
(include "../language/check.scm")

(define (in-thread thunk) (thread-join! (thread-start! (make-thread thunk))))
(define (locked count) (map (lambda (_) (let ((mutex (make-mutex))) (mutex-lock! mutex) mutex)) (make-list count 0)))
(define (hand-off mutexes) (in-thread (lambda () (for-each mutex-unlock! mutexes))))

;; One mutex stays locked in each round, so the newest claim is never the empty one.
(define (live-after rounds)
  (do ((i 0 (+ i 1))) ((= i rounds))
    (let* ((mutexes (locked 100)) (last (locked 1))) (hand-off mutexes) (set! kept (append last kept))))
  (collect-garbage)
  (collector-statistic "live_objects"))
(define kept '())
(check #t (let* ((before (live-after 1)) (after (live-after 100))) (< (- after before) 2000)))

(define (all-in-state? state mutexes) (equal? (map mutex-state mutexes) (make-list (length mutexes) state)))
(check (#t #t #t)
       (let ((groups (in-thread (lambda ()
                                  (let* ((first (locked 50)) (given (locked 50)))
                                    (hand-off given)
                                    (list first given (locked 200)))))))
         (map all-in-state? '(abandoned not-abandoned abandoned) groups)))
(finish)
