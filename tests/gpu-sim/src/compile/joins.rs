//! Finds where divergent lanes reconverge: the immediate post-dominator of each step.

use crate::kernel::{Op, Step};

/// Sets [`Step::join`], by Cooper, Harvey and Kennedy's dominator iteration on the reversed flow graph.
pub fn annotate(code: &mut [Step], labels: &[usize]) {
    let end = code.len();
    let successors: Vec<_> = code.iter().enumerate().map(|(pc, step)| successors(step, pc, end, labels)).collect();
    let order = postorder_from_end(&successors);
    let mut rank = vec![0; end + 1];
    for (index, &node) in order.iter().enumerate() {
        rank[node] = index;
    }

    let mut joins = vec![None; end + 1];
    joins[end] = Some(end);
    let mut changed = true;
    while std::mem::take(&mut changed) {
        for &node in order.iter().rev().skip(1) {
            let join = successors[node].iter().copied().filter(|&next| joins[next].is_some()).reduce(|mut a, mut b| {
                while a != b {
                    let behind = if rank[a] < rank[b] { &mut a } else { &mut b };
                    *behind = joins[*behind].unwrap_or(end);
                }
                a
            });
            changed |= std::mem::replace(&mut joins[node], join) != join;
        }
    }
    for (step, join) in code.iter_mut().zip(joins) {
        step.join = join.filter(|&join| join != end);
    }
}

fn successors(step: &Step, pc: usize, end: usize, labels: &[usize]) -> Vec<usize> {
    let mut successors = match &step.op {
        Op::Branch(target) => vec![labels[*target]],
        Op::Switch { targets, .. } => targets.iter().map(|&target| labels[target]).collect(),
        Op::Exit => vec![end],
        Op::Trap => Vec::new(),
        _ => return vec![pc + 1],
    };
    successors.extend(step.guard.map(|_| pc + 1));
    successors
}

/// The steps that can reach the end, in the postorder of a search backwards from it.
fn postorder_from_end(successors: &[Vec<usize>]) -> Vec<usize> {
    let end = successors.len();
    let mut predecessors = vec![Vec::new(); end + 1];
    for (node, successors) in successors.iter().enumerate() {
        successors.iter().for_each(|&next| predecessors[next].push(node));
    }
    let (mut order, mut stack, mut seen) = (Vec::new(), vec![end], vec![false; end]);
    while let Some(&node) = stack.last() {
        match predecessors[node].pop() {
            Some(previous) if !std::mem::replace(&mut seen[previous], true) => stack.push(previous),
            Some(_) => {}
            None => order.extend(stack.pop()),
        }
    }
    order
}
